"""Look for a wall or a jump of the posterior, where a smooth surrogate has mass.

A few dozen random draws miss one that cuts off a twentieth of the mass. But it also cuts off some
of the surrogate's outermost draws. So those are evaluated, and bisection along a ray from the bulk
tells a jump from an error that merely grows outward.
"""

import math
from collections.abc import Callable

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.evaluations import Evaluations
from daslice.kernels.learning.training_solves import farthest_first
from daslice.kernels.learning.transport_start import frame_of
from daslice.kernels.surrogates.proposal import Proposal
from daslice.kernels.target.frame import Frame

_DRAWS = 6000  # whose outermost lie some 3.7 sd out in one dimension, and 4.7 in six
_MOST_ALONG_AXES, _IN_BETWEEN = 24, 12  # outermost draws that are evaluated
_SUSPECTS, _MOST_HALVINGS = 2, 9
_BEYOND = 0.25  # of a suspect's distance from the bulk
_SMALL = 0.04  # a smaller jump is within what a measured error allows for anyway
_STAYS, _TIMES = 0.8, 3  # a change that keeps this share in so many halvings in a row is a jump


def largest_jump(
    evaluations: Evaluations, surrogate: Proposal, most_calls: float, generator: np.random.Generator
) -> float | None:
    """The share by which the posterior's density jumps, up to 1. None if the calls are too few."""
    draws = surrogate.draw(_DRAWS, generator)
    outermost = _outermost(draws.points)
    if len(outermost) + _SUSPECTS * (2 * _MOST_HALVINGS + 1) > most_calls:
        return None
    evaluations(draws.points[outermost])
    # Every evaluation at which the surrogate has mass is a witness, whoever made it.
    points, values = evaluations.posterior()
    own = surrogate(points)
    has_mass = own >= draws.values.min()
    points, own, errors = points[has_mass], own[has_mass], (values - own)[has_mass]
    if np.isinf(errors).any():
        return 1.0
    errors -= (usual := np.median(errors))
    inside = int(np.argmax(np.where(np.abs(errors) <= np.median(np.abs(errors)), own, -math.inf)))

    def error_at(x: Array) -> float:
        return evaluations.at(x) - surrogate.at(x) - usual

    jumps = []
    for k in np.argsort(-np.abs(errors))[:_SUSPECTS]:
        jumps.append(_jump_between(points[inside], errors[inside], points[k], errors[k], error_at))
        # A surrogate that has smoothed a jump errs most beside it, on either side.
        beyond = points[k] + _BEYOND * (points[k] - points[inside])
        if abs(errors[k]) >= _SMALL and surrogate.at(beyond) >= draws.values.min():
            jumps.append(_jump_between(points[k], errors[k], beyond, error_at(beyond), error_at))
    return min(math.expm1(min(max(jumps), 1.0)), 1.0)


def _outermost(points: Array) -> list[int]:
    """The ends of each parameter, and then those that are farthest from all of these."""
    rough = Frame.diagonal(points.mean(axis=0), points.std(axis=0))
    whitened = frame_of(points, rough).whiten(points)
    ends = np.column_stack([points.argmin(axis=0), points.argmax(axis=0)]).ravel()
    ends = np.unique(ends[:_MOST_ALONG_AXES]).tolist()
    radii = np.linalg.norm(whitened, axis=1)
    return farthest_first(whitened, radii**4, len(ends) + _IN_BETWEEN, ends)


def _jump_between(
    a: Array, at_a: float, b: Array, at_b: float, error_at: Callable[[Array], float]
) -> float:
    """Follow the half in which the error changes more. Returns 0 once that shrinks away."""
    stays = 0
    for _ in range(_MOST_HALVINGS):
        change = abs(at_b - at_a)
        if change < _SMALL:
            return 0.0
        if stays >= _TIMES or math.isinf(change):
            return change
        middle = (a + b) / 2
        at_middle = error_at(middle)
        if abs(at_middle - at_a) > abs(at_b - at_middle):
            b, at_b = middle, at_middle
        else:
            a, at_a = middle, at_middle
        stays = stays + 1 if _STAYS < abs(at_b - at_a) / change < 1 / _STAYS else 0
    return abs(at_b - at_a) if stays else 0.0
