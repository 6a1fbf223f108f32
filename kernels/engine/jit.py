"""Numba settings, and the two ways in which code is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numba.core.sigutils import normalize_signature
from numba.extending import register_jitable

from daslice.kernels.engine.disk_cache import disk_cache
from daslice.kernels.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

# Compiled code never allocates, so reference counting would only cost time.
OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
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
    _check_enabled()
    dispatcher: Any = numba.njit(nogil=True, **OPTIONS)(function)
    dispatcher._cache = disk_cache(function, owner)
    # The bare entry point skips Numba's type dispatch, which costs more than a transition.
    return dispatcher.compile(signature)


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile for calls through a pointer."""
    _check_enabled()
    # numba.cfunc would compile before the cache could be set.
    callback: Any = CFunc(function, normalize_signature(signature), {}, dict(OPTIONS))
    callback._cache = disk_cache(function, function.__module__)
    callback.compile()
    return callback


def _check_enabled() -> None:
    config: Any = numba.config
    if config.DISABLE_JIT:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but the samplers run only as compiled code. Unset it. To "
            "debug a jitted model, pass its .py_func."
        )
