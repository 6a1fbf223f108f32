"""Numba's cache of compiled code, in a folder of our own. A fault only costs a compilation."""

import functools
import hashlib
import pickle
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba.core import caching, serialize

from daslice.kernels.user_cache import cache_folder

_HOLDS_COMPILED_CODE = re.compile(rb"numba|engine\.jit|CompiledFunction")


def disk_cache(function: Callable[..., Any], module: str) -> Any:
    """Only daslice's own code is cached, since edits to any other would go unnoticed."""
    if module.startswith("daslice."):
        with suppress(OSError):
            return _Cache(function)
    return caching.NullCache()


# Numba 0.61 has it under a private name.
_NumbasLocator: Any = getattr(caching, "UserProvidedCacheLocator", None) or getattr(
    caching, "_UserProvidedCacheLocator", None
)


class _Locator(_NumbasLocator):
    """Numba's own goes by numba.config.CACHE_DIR, which all threads and the user's code share."""

    def get_cache_path(self) -> str:
        return str(_folder() / self.get_suitable_cache_subpath(self._py_file))

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "_Locator":
        return cls(py_func, py_file)


class _Checksummed(caching.CompileResultCacheImpl):
    """Damaged machine code may still unpickle, and would then crash the process."""

    _locator_classes: Any = (_Locator,)

    def reduce(self, cres: Any) -> tuple[int, bytes]:
        content = serialize.dumps(super().reduce(cres))
        return zlib.crc32(content), content

    def rebuild(self, target_context: Any, payload: tuple[int, bytes]) -> Any:
        checksum, content = payload
        if zlib.crc32(content) != checksum:
            raise ValueError("the compiled code does not match its checksum")
        return super().rebuild(target_context, pickle.loads(content))


class _Cache(caching.FunctionCache):
    _impl_class = _Checksummed

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                for file in Path(self.cache_path).glob(f"{self._impl.filename_base}.*"):
                    file.unlink()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that cannot be removed
            super().save_overload(sig, data)


@functools.cache
def _folder() -> Path:
    # Numba misses edits to a cached function's callees, and unlike machines that share a home
    # folder race for its file names. A folder for each source and processor rules out both.
    digest = hashlib.sha256(llvmlite.binding.get_host_cpu_name().encode())
    digest.update(llvmlite.binding.get_host_cpu_features().flatten().encode())
    digest.update(numba.__version__.encode())
    kernels = Path(__file__).parents[1]
    for source in sorted([*kernels.rglob("*.py"), *kernels.parent.glob("study/problems/*.py")]):
        text = source.read_bytes()
        if _HOLDS_COMPILED_CODE.search(text):
            digest.update(text)
    return cache_folder() / digest.hexdigest()[:16]
