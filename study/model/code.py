"""Load a user's bundled code, on the driver or on a worker."""

import contextlib
import importlib
import importlib.util
import inspect
import pickle
import shutil
import sys
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from daslice.kernels.errors import DasliceError, InputError, SweepError
from daslice.kernels.inputs import suggest
from daslice.study.model.blame import describe
from daslice.study.model.bundle import Bundle
from daslice.study.model.copies import Copy
from daslice.study.model.extensions import extensions_shared


class Code:
    """`value` is the bundle's function or Problem, from a private copy. Use it inside `active`.

    Working from a copy on every machine means that a laptop run tests what a cluster will get,
    and that editing the files during a run changes nothing.
    """

    def __init__(self, bundle: Bundle, scratch: str | None = None, owner: str = "model") -> None:
        """`owner` says in messages whose code it is."""
        self.bundle, self._owner = bundle, owner
        self._copy: Copy | None = None
        self._temporary = tempfile.mkdtemp(prefix="daslice-", dir=scratch)
        # A TemporaryDirectory would warn when it is collected.
        self.remove = weakref.finalize(self, shutil.rmtree, self._temporary, ignore_errors=True)
        self._folder = Path(self._temporary, "model")
        self._modules: dict[str, ModuleType] = {}
        self._search_path = [str(self._folder)]
        for name, content in bundle.files.items():
            (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self._folder / name).write_bytes(content)
            (self._folder / name).chmod(0o755 if name in bundle.executables else 0o644)
        with self.active():
            self.value: Any = self._load()

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Make the files importable, and report errors with the user's lines."""
        try:
            with self.reachable():
                yield
        except DasliceError:
            raise
        except (Exception, SystemExit) as error:
            raise SweepError(self.describe(error)) from error

    def reachable(self) -> contextlib.AbstractContextManager[None]:
        if self._copy:
            return self._copy.importable()
        return self._own_imports() if self.bundle.files else contextlib.nullcontext()

    def _load(self) -> Any:
        bundle = self.bundle
        if bundle.pickled is not None:
            self._copy = Copy(bundle.pickled)
            return self._copy.value
        module = self._import()
        function = getattr(module, bundle.function, None)
        if not callable(function):
            functions = [name for name, value in vars(module).items() if inspect.isfunction(value)]
            raise InputError(
                f"{self._owner}: {bundle.module} has no function {bundle.function!r}. "
                + suggest(bundle.function, functions)
            )
        return function

    def _import(self) -> ModuleType:
        name, path = self.bundle.module, self._folder / f"{self.bundle.module}.py"
        spec = importlib.util.spec_from_file_location(name, path) if path.is_file() else None
        if spec is None or spec.loader is None:
            return importlib.import_module(name)
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module

    @contextlib.contextmanager
    def _own_imports(self) -> Iterator[None]:
        # Another study, or the notebook, may have modules of the same names.
        sources = [name for name in self.bundle.files if name.endswith((".py", ".so"))]
        tops = {name.partition("/")[0].partition(".")[0] for name in sources}
        tops |= {name.partition(".")[0] for name in self._modules}

        def take_modules() -> dict[str, ModuleType]:
            names = [name for name in list(sys.modules) if name.partition(".")[0] in tops]
            return {name: sys.modules.pop(name) for name in names}

        others, path = take_modules(), sys.path.copy()
        known = set(sys.modules)
        sys.modules.update(self._modules)
        sys.path[:0] = self._search_path
        try:
            with contextlib.chdir(self._folder), extensions_shared(self._folder):
                yield
        finally:
            # The model may have put a subfolder on the path, and imported from there.
            self._search_path = [entry for entry in sys.path if entry not in path]
            sys.path[:] = path
            for name in sys.modules.keys() - known:
                file = getattr(sys.modules[name], "__dict__", {}).get("__file__") or ""
                if file.startswith(self._temporary):
                    tops.add(name.partition(".")[0])
            self._modules = take_modules()
            sys.modules.update(others)

    def describe(self, error: BaseException) -> str:
        text = describe(error, self._owner)
        if self.bundle.files and isinstance(error, FileNotFoundError | ModuleNotFoundError):
            text += '\nIf the model needs a file beside it, list it in the study: files = ["..."]'
        if self._copy and isinstance(error, pickle.PicklingError):
            text += "\nTo hand this to other processes, build the model in a model file."
        return self.with_own_paths(text)

    def with_own_paths(self, text: str) -> str:
        """Name the user's files instead of our copies."""
        return text.replace(str(self._folder), self.bundle.origin)
