"""A state as JSON and plain arrays, so that loading one runs no code of the file's choosing.

It is a cache and no format: objects are stored by the names of their classes and fields, and a
proposal's density depends on constants that are not stored. So its version is a digest of the
method's source, and any other source ignores it.
"""

import dataclasses
import functools
import hashlib
import json
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from daslice.kernels.arrays import Arrays
from daslice.kernels.inference.state import State

_FOLDERS = "inference", "surrogates", "learning", "target"  # below kernels, that a state draws on


@functools.cache
def version() -> str:
    digest, kernels = hashlib.sha256(), Path(__file__).parents[1]
    for source in sorted(path for name in _FOLDERS for path in (kernels / name).rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def encode(state: State, outside: dict[str, Any]) -> Arrays:
    """The JSON as bytes, and all numbers of each type in one flat array.

    `outside` names what a state refers to but cannot hold, such as the user's functions.
    """
    names = {id(value): name for name, value in outside.items()}
    numbers: dict[int, int] = {}  # of the objects met so far
    flat: dict[str, list[Any]] = defaultdict(list)
    sizes: dict[str, int] = defaultdict(int)

    def tree(value: Any) -> Any:
        if id(value) in names:
            return {"outside": names[id(value)]}
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray):
            # BLAS rounds by the layout, and a resumed run should give the same draws.
            kind, order = value.dtype.name, "F" if np.isfortran(value) else "C"
            flat[kind].append(value.ravel(order))  # type: ignore[arg-type]
            sizes[kind] += value.size
            return {"array": [kind, sizes[kind] - value.size, value.shape, order]}
        if type(value) in (list, tuple):
            return {type(value).__name__: list(map(tree, value))}
        if type(value) is dict:
            return {"dict": [[key, tree(item)] for key, item in value.items()]}
        if id(value) in numbers:
            return {"same": numbers[id(value)]}
        number = numbers[id(value)] = len(numbers)
        if isinstance(value, np.random.Generator):
            return {"generator": value.bit_generator.state, "number": number}
        fields = {name: tree(getattr(value, name)) for name in _fields(type(value))}
        return {"class": type(value).__name__, "fields": fields, "number": number}

    text = json.dumps(tree(state), separators=(",", ":")).encode()
    arrays = {kind: np.concatenate(parts) for kind, parts in flat.items()}
    return {"version": np.array(version()), "json": np.frombuffer(text, np.uint8), **arrays}


def decode(arrays: Arrays, outside: dict[str, Any]) -> State:
    """Raises KeyError, TypeError or ValueError if it is of another version or model."""
    if arrays["version"] != version():
        raise ValueError("another version wrote it")
    classes, objects = _records(), dict[int, Any]()

    def value(node: Any) -> Any:
        match node:
            case {"outside": name}:
                return outside[name]
            case {"array": [kind, first, shape, order]}:
                numbers = arrays[kind][first : first + int(np.prod(shape))]
                return numbers.copy().reshape(shape, order=order)
            case {"list": items}:
                return list(map(value, items))
            case {"tuple": items}:
                return tuple(map(value, items))
            case {"dict": pairs}:
                return {key: value(item) for key, item in pairs}
            case {"same": number}:
                return objects[number]
            case {"generator": stored, "number": number}:
                objects[number] = np.random.Generator(np.random.PCG64(0))
                objects[number].bit_generator.state = stored
                return objects[number]
            case {"class": name, "fields": fields, "number": number}:
                objects[number] = classes[name](**{key: value(v) for key, v in fields.items()})
                return objects[number]
        return node

    return value(json.loads(arrays["json"].tobytes()))


def _fields(kind: Any) -> list[str]:
    """Raises TypeError unless it is a named tuple or a dataclass."""
    return list(getattr(kind, "_fields", None) or (one.name for one in dataclasses.fields(kind)))


def _records() -> dict[str, type]:
    """The named tuples and dataclasses of those folders, which are all that may be built."""
    packages = tuple(f"daslice.kernels.{name}." for name in _FOLDERS)
    return {
        kind.__name__: kind
        for name, module in list(sys.modules.items())
        if name.startswith(packages)
        for kind in vars(module).values()
        if isinstance(kind, type) and kind.__module__ == name
        if dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")
    }
