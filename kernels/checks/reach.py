"""Where a model may fail without stopping a learnt kernel; see `Kernel.forgives`."""

import math
from collections.abc import Callable

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.target.frame import Frame

_BEYOND = 4.0  # standard deviations


def anywhere(state: Array, candidate: Array) -> bool:
    """For burn-in alone."""
    return True


def far_from(bulk: Frame) -> Callable[[Array, Array], bool]:
    """Well beyond the state too, so that a heavy tail which reaches a failure still stops."""

    def is_far(state: Array, candidate: Array) -> bool:
        with np.errstate(all="ignore"):
            here, there = np.linalg.norm(bulk.whiten(np.array([state, candidate])), axis=1)
        return not there <= max(here, math.sqrt(len(state))) + _BEYOND

    return is_far
