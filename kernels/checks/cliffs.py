"""Notice an approximation that walls off part of the posterior.

Where it is -inf, or a floor, delayed acceptance never asks the exact level. So the loop remembers
the steepest change of an approximation that it meets. Halving that segment tells a cliff from a
slope at no exact cost, and only at a cliff is the exact level asked whether it falls too.
"""

import math
from collections.abc import Callable

from daslice.kernels.arrays import Array
from daslice.kernels.engine.plane import CLIFF

_HALVINGS = 12
_WITHIN_REACH = 8.0  # how far below a state the edge of a cliff may lie and still matter

Density = Callable[[Array], float]


def wall(
    cheap: Density, exact: Density, log_prior: Density, state: Array, beyond: Array
) -> tuple[Array, float, float] | None:
    """A point that `cheap` alone cuts off from `state`, with its cheap and exact values."""
    near, far = state, beyond
    at_state = at_near = cheap(near)
    at_far = cheap(far)
    for _ in range(_HALVINGS):
        if not abs(at_far - at_near) > CLIFF:
            break
        middle = (near + far) / 2
        at_middle = cheap(middle)
        if abs(at_middle - at_near) > abs(at_far - at_middle) or at_middle == -math.inf:
            far, at_far = middle, at_middle
        else:
            near, at_near = middle, at_middle
    jump = at_far - at_near
    fall = at_state + log_prior(state) - at_near - log_prior(near)
    if not abs(jump) > CLIFF or fall > _WITHIN_REACH:
        return None
    if (exact_far := exact(far)) == -math.inf:
        return None
    exact_jump = exact_far - exact(near)
    if exact_jump > -CLIFF / 2 and abs(exact_jump - jump) > CLIFF / 2:
        return far, at_far, exact_far
    return None
