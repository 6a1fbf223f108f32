"""Numba settings, and a disk cache that is safe to share."""

import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import llvmlite.binding
import numba
import numpy as np
import platformdirs
from numba.extending import register_jitable

from daslice.kernels.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

# Compiled code never allocates, so reference counting would only cost time.
OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
_HOLDS_COMPILED_CODE = re.compile(rb"numba|engine\.jit|CompiledFunction")
# Lets sums and products vectorise. NaN and infinities keep their meaning.
REORDER = {"reassoc", "contract"}


def compiled(function: Function) -> Function:
    """Make a function callable from compiled code."""
    return register_jitable(**OPTIONS)(function)


def compiled_inline(fastmath: set[str]) -> Callable[[Function], Function]:
    """The same for inner loops and their bodies, which must be inlined to vectorise."""
    return register_jitable(**OPTIONS, fastmath=fastmath, forceinline=True)


@register_jitable(**OPTIONS | {"_nrt": True})
def multiply(left: Any, right: Any, out: Any) -> None:
    """A matrix product by BLAS, which Numba offers only under reference counting."""
    np.dot(left, right, out)


def entry_point(function: Callable[..., Any], signature: Any, owner: str) -> Callable[..., Any]:
    """Compile for calls from Python. `owner` is the module that the code comes from."""
    with _cache(owner) as cache:
        dispatcher = numba.njit(nogil=True, cache=cache, **OPTIONS)(function)
    # The bare entry point skips Numba's type dispatch, which costs more than a transition.
    return dispatcher.compile(signature)


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile for calls through a pointer."""
    with _cache(function.__module__) as cache:
        return numba.cfunc(signature, cache=cache, **OPTIONS)(function)


@contextmanager
def _cache(module: str) -> Iterator[bool]:
    config: Any = numba.config
    if config.DISABLE_JIT:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but the samplers run only as compiled code. Unset it. To "
            "debug a jitted model, pass its .py_func."
        )
    folder = _cache_folder() if module.startswith("daslice.") else None
    users_choice = config.CACHE_DIR
    config.CACHE_DIR = folder or users_choice
    try:
        yield folder is not None
    finally:
        config.CACHE_DIR = users_choice


@functools.cache
def _cache_folder() -> str | None:
    # Numba misses edits to a cached function's callees, and unlike machines that share a home
    # folder race for its file names. A folder for each source and processor rules out both.
    digest = hashlib.sha256(llvmlite.binding.get_host_cpu_name().encode())
    digest.update(llvmlite.binding.get_host_cpu_features().flatten().encode())
    digest.update(numba.__version__.encode())
    kernels = Path(__file__).parents[1]
    for source in sorted([*kernels.rglob("*.py"), *kernels.parent.glob("study/problems/*.py")]):
        if _HOLDS_COMPILED_CODE.search(text := source.read_bytes()):
            digest.update(text)
    root = os.environ.get("DASLICE_CACHE_DIR") or platformdirs.user_cache_dir("daslice")
    folder = Path(root, digest.hexdigest()[:16])
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return str(folder)
