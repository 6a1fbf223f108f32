"""Find the user's own code in a notebook's lambdas and closures, and notice when it changes."""

import dis
import functools
import hashlib
import importlib.util
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

CACHED_FUNCTION: Any = type(functools.cache(print))
# Stored fingerprints hold the module names of what a Problem refers to, so a move is listed here.
_FINGERPRINTED_AS = {
    f"daslice.kernels.target.{name}": f"daslice.kernels.{name}"
    for name in ("frame", "gaussian", "quantities", "terms")
}
_LIBRARIES = [
    Path(folder).resolve()
    for folder in (
        sysconfig.get_path("stdlib"),
        site.getusersitepackages(),
        *site.getsitepackages(),
    )
]


def is_installed(file: str) -> bool:
    """Whether a module's file is in the environment, which workers are expected to have too."""
    path = Path(file).resolve()
    return "site-packages" in path.parts or any(map(path.is_relative_to, _LIBRARIES))


def is_own(module: str, file: str | None) -> bool:
    """Whether a module is the user's code. Without a file, only a built-in module is not."""
    if module.partition(".")[0] == "daslice":
        return False
    return module == "__main__" or (not is_installed(file) if file else module not in sys.modules)


def is_own_file(module: str, file: str | None) -> bool:
    return file is not None and Path(file).is_file() and is_own(module, file)


def is_own_name(module: str) -> bool:
    return is_own(module, getattr(sys.modules.get(module), "__file__", None))


def fingerprint(value: Any) -> str:
    """A digest of code and data. Unlike a pickle's, it survives a restart of the notebook."""
    return _Walk(value).digest.hexdigest()


def own_modules(value: Any) -> set[str]:
    """The names of the user's modules whose code `value` refers to."""
    return _Walk(value).own_modules


class _Walk:
    def __init__(self, value: Any) -> None:
        self.digest = hashlib.sha256()
        self.own_modules: set[str] = set()
        seen: dict[int, tuple[int, Any]] = {}  # holding the objects keeps their ids unique
        pending = [value]
        while pending:
            item = pending.pop()
            if item is None or isinstance(item, bool | int | float | complex | str):
                self.digest.update(repr(item).encode(errors="replace") + b";")
            elif isinstance(item, bytes):
                self.digest.update(item)
            elif id(item) in seen and not isinstance(item, tuple | np.dtype):
                pending.append(f"object {seen[id(item)][0]}")
            else:
                if not isinstance(item, tuple | np.dtype):
                    seen[id(item)] = (len(seen), item)
                pending += [type(item).__name__, *self._parts(item)]

    def _parts(self, item: Any) -> list[Any]:
        item = getattr(item, "py_func", item) if _is_jitted(item) else item
        if isinstance(item, np.ndarray) and item.dtype != object:
            return [item.dtype.str, item.shape, item.tobytes()]
        if isinstance(item, list | tuple):
            return list(item)
        if isinstance(item, dict):
            return list(item.items())
        if isinstance(item, set | frozenset):
            return sorted(map(fingerprint, item))
        if isinstance(item, types.CodeType):
            return [item.co_code, item.co_consts, item.co_names]
        if isinstance(item, types.ModuleType):
            return _members(item) if self._is_own(item.__name__) else [item.__name__]
        if isinstance(item, types.FunctionType | type):
            if not self._is_own(item.__module__):
                module = _FINGERPRINTED_AS.get(item.__module__, item.__module__)
                return [module, item.__qualname__, *_closure(item)]
            if isinstance(item, type):
                return [item.__bases__, *_members(item)]
            loaded = set(_names(item.__code__, "LOAD_GLOBAL", "LOAD_NAME"))
            used = [item.__globals__[name] for name in sorted(loaded & item.__globals__.keys())]
            used += [vars(item), *map(_own_source, _names(item.__code__, "IMPORT_NAME"))]
            return [item.__code__, item.__defaults__, item.__kwdefaults__, *_closure(item), *used]
        if isinstance(item, staticmethod | classmethod | property):
            return [item.fget if isinstance(item, property) else item.__func__]
        if isinstance(item, CACHED_FUNCTION):
            return [item.__wrapped__]
        if isinstance(item, functools.cached_property):
            return [item.func]
        if isinstance(item, types.MappingProxyType):
            return [dict(item)]
        if item is np.random.mtrand._rand:  # every SciPy distribution refers to it
            return []
        try:
            reduced = item.__reduce_ex__(4)
        except Exception:
            return []
        left_out = getattr(type(item), "not_in_fingerprints", None)
        if isinstance(left_out, tuple):  # attributes that our classes gained after a release
            state = {name: value for name, value in vars(item).items() if name not in left_out}
            reduced = (*reduced[:2], state, *reduced[3:])
        return [reduced] if isinstance(reduced, str) else [_listed(part) for part in reduced]

    def _is_own(self, name: str | None) -> bool:
        name = name or "__main__"
        if own := is_own_name(name):
            self.own_modules.add(name)
        return own


def _is_jitted(item: Any) -> bool:
    return type(item).__module__.startswith("numba.")


def _listed(part: Any) -> Any:
    return list(part) if isinstance(part, Iterator) else part


def _members(owner: Any) -> list[Any]:
    return [
        (name, value)
        for name, value in vars(owner).items()
        if callable(value) or not name.startswith(("__", "_abc"))
    ]


def _closure(function: Any) -> list[Any]:
    contents = []
    for cell in getattr(function, "__closure__", None) or ():
        try:
            contents.append(cell.cell_contents)
        except ValueError:  # not yet assigned
            contents.append(None)
    return contents


def _own_source(module: str) -> bytes:
    """For a module that a function imports when it is called."""
    top = module.partition(".")[0]
    try:
        spec = importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return b""
    if spec is None or not is_own_file(top, spec.origin):
        return b""
    file = Path(str(spec.origin))
    files = sorted(file.parent.rglob("*.py")) if spec.submodule_search_locations else [file]
    return b"".join(path.read_bytes() for path in files)


def _names(code: types.CodeType, *operations: str) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if instruction.opname in operations:
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant, *operations)
