"""A model as bytes: all that a worker needs to build it, and what identifies it."""

import hashlib
import importlib.util
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from daslice.kernels.errors import InputError
from daslice.study.model.closures import fingerprint, is_installed
from daslice.study.model.copies import pickle_by_value
from daslice.study.model.files import collect_files
from daslice.study.problem import Problem
from daslice.study.spec import Study

FROM_PYTHON = "a Problem passed to daslice.run"


@dataclass(frozen=True)
class Bundle:
    module: str = ""
    function: str = ""
    files: Mapping[str, bytes] = field(default_factory=dict)  # by their path below `origin`
    executables: frozenset[str] = frozenset()
    origin: str = ""
    params: Mapping[str, Any] = field(default_factory=dict)
    data: tuple[str, bytes] | None = None  # the name and content of params.data
    pickled_problem: bytes | None = None
    sources: Mapping[str, str] = field(default_factory=dict)  # a digest for each part of the model
    engine: str = "compiled"
    h_ref: float = 0.0

    @property
    def is_built_in(self) -> bool:
        return self.module.startswith("daslice.")

    @cached_property
    def identity(self) -> dict[str, Any]:
        """What must not change between runs that share a results folder."""
        identity = {
            "model": {"function": self.function, **self.sources},
            "data": _digest(self.data[1]) if self.data else None,
            "params": self.params,
            "engine": self.engine,
            "h_ref": self.h_ref,
        }
        return json.loads(json.dumps(identity, default=repr))


def bundle_problem(problem: Problem, study: Study, engine: str) -> Bundle:
    if study.params or study.files:
        raise InputError("params and files belong to a model file; a Problem is already built")
    return Bundle(
        pickled_problem=pickle_by_value(problem),
        sources={"the Problem": fingerprint(problem)},
        engine=engine,
        h_ref=study.h_ref,
    )


def bundle_model(study: Study, study_file: Path | None, engine: str) -> Bundle:
    """Gather the model that a study names. A built-in study has no file."""
    folder = study_file.parent if study_file else Path.cwd()
    location, colon, function = study.model.rpartition(":")
    if not colon or not function.isidentifier():
        location, function = study.model, "build"
    module, root = _locate(location, folder)
    params, data = dict(study.params), None
    if isinstance(params.get("data"), str):
        path = folder / Path(params.pop("data")).expanduser()
        if not path.is_file():
            raise InputError(f"the data file {path} does not exist")
        data = (path.name, path.read_bytes())
    paths = collect_files(root, module, study.files, params, study_file) if root else {}
    files = {name: path.read_bytes() for name, path in paths.items()}
    return Bundle(
        module=module,
        function=function,
        files=files,
        executables=frozenset(name for name, path in paths.items() if path.stat().st_mode & 0o100),
        origin=str(root or ""),
        params=params,
        data=data,
        sources={name: _digest(content) for name, content in files.items()}
        or _installed_source(module),
        engine=engine,
        h_ref=study.h_ref,
    )


def _locate(location: str, folder: Path) -> tuple[str, Path | None]:
    """The module's name, and the folder that it is imported from unless it is installed."""
    if location.endswith(".py"):
        path = folder / location
        if not path.is_file():
            raise InputError(f"model: the file {path} does not exist")
        return path.stem, path.parent.resolve()
    top = location.partition(".")[0]
    if top == "daslice":
        return location, None
    if top and ((folder / f"{top}.py").is_file() or any((folder / top).glob("*.py"))):
        return location, folder.resolve()
    spec = importlib.util.find_spec(top) if top.isidentifier() else None
    if spec is None or spec.origin is None:
        raise InputError(
            f"model: {location!r} is no .py file and no importable module. "
            'For example: model = "model.py:build"'
        )
    if is_installed(spec.origin):
        return location, None
    return location, Path(spec.origin).parents[1 if spec.submodule_search_locations else 0]


def _installed_source(module: str) -> dict[str, str]:
    # Built-in models go by name, so that an upgrade does not orphan their results.
    try:
        spec = None if module.startswith("daslice.") else importlib.util.find_spec(module)
    except ImportError as error:
        raise InputError(f"model: {error}") from None
    return {module: _digest(Path(spec.origin).read_bytes()) if spec and spec.origin else ""}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
