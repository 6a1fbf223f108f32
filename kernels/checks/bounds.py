"""Move a start off the bounds of the support.

From a corner of k bounds, only one line in 2^(k-1) enters the support.
"""

import math
from collections.abc import Callable

import numpy as np

from daslice.kernels.arrays import Array

TOUCHING = 1e-8  # as a share of a coordinate's scale
_PASSES = 4  # for bounds that tie coordinates together


def touching(x: Array, scales: Array) -> Array:
    """The distance in each coordinate that counts as none."""
    return np.maximum(TOUCHING * scales, 16 * np.spacing(np.abs(x)))


def leave_bounds(
    log_density: Callable[[Array], float], x: Array, scales: Array
) -> tuple[Array, int]:
    """A point further inside, and how many coordinates were on a bound."""
    x, value, moved = x.copy(), log_density(x), 0
    pending, nudges = list(range(len(x))), touching(x, scales)

    def at(i: int, step: float) -> float:
        point = x.copy()
        point[i] += step
        return log_density(point)

    for _ in range(_PASSES):
        hemmed_in, before = [], moved
        for i in pending:
            open_sides = [side for side in (1, -1) if at(i, side * nudges[i]) > -math.inf]
            if not open_sides:
                hemmed_in.append(i)
            if len(open_sides) != 1:
                continue
            step = open_sides[0] * scales[i]
            # Half of a step that stays inside, so as not to land on the opposite bound.
            while abs(step) > nudges[i] and not at(i, step) > value - 1:
                step /= 4
            if (inside := at(i, step / 2)) > -math.inf:
                x[i], value, moved = x[i] + step / 2, inside, moved + 1
        pending = hemmed_in if moved > before else []
    return x, moved
