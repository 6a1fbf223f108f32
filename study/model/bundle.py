"""A user's code as bytes: all that a worker needs to load it, and what identifies it."""

import hashlib
import importlib.util
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from daslice.kernels.errors import InputError
from daslice.study.model.closures import fingerprint, is_installed
from daslice.study.model.copies import Copy, pickle_by_value
from daslice.study.model.files import collect_files
from daslice.study.problem import Problem
from daslice.study.spec import Study

FROM_PYTHON = "a Problem passed to daslice.run"
BUILT_IN_PYTHON = "a function passed to daslice.run"
_LONGEST_SHOWN = 200  # characters of a value that identifies itself; a longer one gets a digest


@dataclass(frozen=True)
class Argument:
    """One value of an axis, with the files that it names."""

    identity: Any  # JSON that changes when the value or those files do
    pickled: bytes | None = None
    data: tuple[str, bytes] | None = None  # instead, if it is the data file
    files: Mapping[str, bytes] = field(default_factory=dict)
    executables: frozenset[str] = frozenset()

    def value(self) -> Any:
        assert self.pickled is not None
        return Copy(self.pickled).value


@dataclass(frozen=True)
class Bundle:
    """A function in a module, or else a pickled function or Problem."""

    module: str = ""
    function: str = ""
    files: Mapping[str, bytes] = field(default_factory=dict)  # by their path below `origin`
    executables: frozenset[str] = frozenset()
    origin: str = ""
    params: Mapping[str, Any] = field(default_factory=dict)
    data: tuple[str, bytes] | None = None  # the name and content of params.data
    pickled: bytes | None = None
    pickled_arguments: Mapping[str, bytes] = field(default_factory=dict)  # they override params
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

    def given(self, name: str, argument: Argument) -> "Bundle":
        """The same code, with one more argument."""
        if argument.pickled is None:
            return replace(self, data=argument.data)
        return replace(
            self,
            data=None if name == "data" else self.data,
            pickled_arguments={**self.pickled_arguments, name: argument.pickled},
            files={**self.files, **argument.files} if argument.files else self.files,
            executables=self.executables | argument.executables,
        )


def bundle_problem(problem: Problem, study: Study, engine: str) -> Bundle:
    if study.params or study.files:
        raise InputError("params and files belong to a model file; a Problem is already built")
    return Bundle(
        pickled=pickle_by_value(problem),
        sources={"the Problem": fingerprint(problem)},
        engine=engine,
        h_ref=study.h_ref,
    )


def bundle_build(
    build: Callable[..., Any], params: Mapping[str, Any], study: Study, engine: str
) -> Bundle:
    """A function from Python that builds a Problem. `params` may hold any objects."""
    if study.files:
        raise InputError("files belong to a model file; a function reads its own")
    bundle = replace(bundle_function(build, "the model", None), engine=engine, h_ref=study.h_ref)
    arguments = {name: bundle_argument(name, value, bundle, None) for name, value in params.items()}
    for name, argument in arguments.items():
        bundle = bundle.given(name, argument)
    # The identities stand in for the values, which the pickled arguments then override.
    shown = {name: one.identity for name, one in arguments.items() if one.pickled is not None}
    return replace(bundle, params=shown)


def bundle_model(study: Study, study_file: Path | None, engine: str) -> Bundle:
    """Gather the model that a study names. A built-in study has no file."""
    params, data = dict(study.params), None
    if isinstance(params.get("data"), str):
        data = _data_file(params.pop("data"), study_file)
    location, colon, function = study.model.rpartition(":")
    if not colon or not function.isidentifier():
        location, function = study.model, "build"
    bundle = _from_files("model", location, function, study_file, study.files, params)
    return replace(bundle, params=params, data=data, engine=engine, h_ref=study.h_ref)


def bundle_function(given: Any, key: str, study_file: Path | None) -> Bundle:
    """A user's sampler or statistic. `key` names it in messages."""
    if callable(given):
        return Bundle(pickled=pickle_by_value(given), sources={"the function": fingerprint(given)})
    location, _, function = given.rpartition(":") if isinstance(given, str) else ("", "", "")
    if not location or not function.isidentifier():
        raise InputError(f'{key} must be a function, or name one as "file.py:name", not {given!r}')
    return _from_files(key, location, function, study_file, [], {})


def bundle_argument(name: str, value: Any, model: Bundle, study_file: Path | None) -> Argument:
    is_path = name == "data" and isinstance(value, str | Path)
    # To a function from Python, a text that names no file may mean something else.
    if is_path and (model.pickled is None or os.path.isfile(os.path.expanduser(value))):
        data = _data_file(value, study_file)
        return Argument(_digest(data[1]), data=data)
    named = collect_files(Path(model.origin), None, [], {name: value}, None) if model.origin else {}
    files, executables = _contents(named)
    identity = _identity_of(value)
    if files:
        identity = {"value": identity, **{path: _digest(text) for path, text in files.items()}}
    return Argument(identity, pickle_by_value(value), None, files, executables)


def _identity_of(value: Any) -> Any:
    try:
        text = json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        return fingerprint(value)
    return json.loads(text) if len(text) <= _LONGEST_SHOWN else _digest(text.encode())


def _folder_of(study_file: Path | None) -> Path:
    return study_file.parent if study_file else Path.cwd()


def _data_file(given: str | Path, study_file: Path | None) -> tuple[str, bytes]:
    path = _folder_of(study_file) / Path(given).expanduser()
    if not os.path.isfile(path):
        raise InputError(f"the data file {path} does not exist")
    return path.name, path.read_bytes()


def _from_files(
    key: str,
    location: str,
    function: str,
    study_file: Path | None,
    patterns: list[str],
    params: Mapping[str, Any],
) -> Bundle:
    module, root = _locate(key, location, _folder_of(study_file))
    paths = collect_files(root, module, patterns, params, study_file) if root else {}
    files, executables = _contents(paths)
    return Bundle(
        module=module,
        function=function,
        files=files,
        executables=executables,
        origin=str(root or ""),
        sources={name: _digest(content) for name, content in files.items()}
        or _installed_source(key, module),
    )


def _contents(paths: Mapping[str, Path]) -> tuple[dict[str, bytes], frozenset[str]]:
    """And the names of those that are programs."""
    programs = frozenset(name for name, path in paths.items() if path.stat().st_mode & 0o100)
    return {name: path.read_bytes() for name, path in paths.items()}, programs


def _locate(key: str, location: str, folder: Path) -> tuple[str, Path | None]:
    """The module's name, and the folder that it is imported from unless it is installed."""
    if location.endswith(".py"):
        path = folder / location
        if not path.is_file():
            raise InputError(f"{key}: the file {path} does not exist")
        return path.stem, path.parent.resolve()
    top = location.partition(".")[0]
    if top == "daslice":
        return location, None
    if top and ((folder / f"{top}.py").is_file() or any((folder / top).glob("*.py"))):
        return location, folder.resolve()
    spec = importlib.util.find_spec(top) if top.isidentifier() else None
    if spec is None or spec.origin is None:
        raise InputError(
            f"{key}: {location!r} is no .py file and no importable module. "
            'For example: "model.py:build"'
        )
    if is_installed(spec.origin):
        return location, None
    return location, Path(spec.origin).parents[1 if spec.submodule_search_locations else 0]


def _installed_source(key: str, module: str) -> dict[str, str]:
    # Built-in models go by name, so that an upgrade does not orphan their results.
    try:
        spec = None if module.startswith("daslice.") else importlib.util.find_spec(module)
    except ImportError as error:
        raise InputError(f"{key}: {error}") from None
    return {module: _digest(Path(spec.origin).read_bytes()) if spec and spec.origin else ""}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
