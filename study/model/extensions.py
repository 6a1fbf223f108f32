"""Load each compiled extension once a process: pybind11 refuses to register its types twice."""

import hashlib
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.abc import MetaPathFinder
from importlib.machinery import ExtensionFileLoader, ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType

from daslice.kernels.errors import InputError

_LOADED: dict[tuple[str, bytes], ModuleType] = {}  # by name and digest


@contextmanager
def extensions_shared(folder: Path) -> Iterator[None]:
    """An extension below `folder` is taken from an earlier copy of it, where there is one."""
    finder = _Finder(folder)
    before = sys.meta_path.index(PathFinder) if PathFinder in sys.meta_path else 0
    sys.meta_path.insert(before, finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)


class _Finder(MetaPathFinder):
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path)
        if spec is None or not isinstance(spec.loader, ExtensionFileLoader):
            return None
        if not Path(spec.loader.path).is_relative_to(self._folder):
            return None
        spec.loader = _Loader(name, spec.loader.path)
        return spec


class _Loader(ExtensionFileLoader):
    def create_module(self, spec: ModuleSpec) -> ModuleType:
        self._key = self.name, hashlib.sha256(Path(self.path).read_bytes()).digest()
        try:
            module = _LOADED.get(self._key) or super().create_module(spec)
        except ImportError as error:
            if "already registered" not in str(error):
                raise
            raise InputError(
                f"this Python process has already loaded another copy of the extension "
                f"{self.name} ({error}). Restart Python, or use the command `daslice run`."
            ) from None
        module.__file__ = self.path
        return module

    def exec_module(self, module: ModuleType) -> None:
        if self._key not in _LOADED:
            super().exec_module(module)
            _LOADED[self._key] = module
