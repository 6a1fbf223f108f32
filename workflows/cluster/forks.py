"""Give processes that are forked during a run the user's settings, in place of our own."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from threadpoolctl import ThreadpoolController

_restorers: list[Callable[[], None]] = []


@contextmanager
def forks_keep_settings() -> Iterator[None]:
    """They get the BLAS threads and NumPy's error handling that hold as this begins."""
    blas, errors = ThreadpoolController().select(user_api="blas"), np.geterr()
    threads = [(library, library.num_threads) for library in blas.lib_controllers]

    def restore() -> None:
        np.seterr(**errors)
        for library, count in threads:
            if library.num_threads != count:
                library.set_num_threads(count)

    _restorers.append(restore)
    try:
        yield
    finally:
        if restore in _restorers:  # not so in a fork
            _restorers.remove(restore)


def _after_fork() -> None:
    while _restorers:
        _restorers.pop()()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
