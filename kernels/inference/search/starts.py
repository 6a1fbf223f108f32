"""Where to climb from. Scattered points are ranked in two ways, which take turns.

High starts lead to the best optimum most often. Starts that are far from any higher point, as in
multi-level single linkage (Rinnooy Kan and Timmer 1987), lead to others.
"""

import itertools
import math

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from daslice.kernels.arrays import Array
from daslice.kernels.inference.search.climb import Start
from daslice.kernels.inference.search.landscape import Landscape
from daslice.kernels.inference.search.optimum import Optimum
from daslice.kernels.target.frame import Frame
from daslice.kernels.target.quantiles import FARTHEST

_TIES = 3  # among draws of the prior, that show a plateau


def by_isolation(places: Array, values: Array, others: Array, heights: Array) -> NDArray[np.intp]:
    """Indices of the finite `values`, the farthest from any higher point first.

    `others` are further points, of these `heights`.
    """
    distances = cdist(places, np.vstack([places, others]))
    is_higher = np.append(values, heights) > values[:, None]
    isolation = np.where(is_higher, distances, np.inf).min(axis=1)
    isolation[values < np.median(values)] /= 2
    order = np.argsort(-isolation, kind="stable")
    return order[values[order] > -np.inf]


def in_turns(*rankings: NDArray[np.intp]) -> list[int]:
    turns = itertools.zip_longest(*(ranking.tolist() for ranking in rankings))
    return list(dict.fromkeys(k for turn in turns for k in turn if k is not None))


def by_height(indices: NDArray[np.intp], values: Array) -> NDArray[np.intp]:
    return indices[np.argsort(-values[indices], kind="stable")]


def find_plateau(log_likelihoods: Array) -> float | None:
    """The commonest value, if it recurs."""
    ordered = np.sort(log_likelihoods[np.isfinite(log_likelihoods)])
    ties = np.searchsorted(ordered, ordered + 1e-13 * np.abs(ordered), "right")
    ties -= np.arange(len(ordered))
    is_common = len(ties) and ties.max() >= max(_TIES, len(log_likelihoods) // 20)
    return float(ordered[ties.argmax()]) if is_common else None


def spreads_without_a_prior(start: Array, best: Frame) -> list[tuple[Frame, int]]:
    """Nothing says how far to look, so here are three guesses, each with its count of climbs."""
    scales = best.scales()
    return [
        (Frame.diagonal(start, np.clip(0.6, 3 * scales, 30 * scales)), 3),
        (Frame.diagonal(best.centre, 5 * scales), 2),
        (Frame.diagonal(0 * start, np.max([abs(start), abs(best.centre), 3 * scales], axis=0)), 1),
    ]


def follow_likelihood_outward(landscape: Landscape, optimum: Optimum) -> list[Start]:
    """Step out along each axis while the likelihood rises ever faster, and start where that ends.

    Only then can it outweigh the prior far out, as under a heavy tail after a slip of units.
    """
    centre, axes = optimum.frame.centre, np.diag(landscape.reach)
    steps = np.delete(axes, landscape.circles.columns, axis=0)
    steps = np.vstack([steps, -steps])
    last = np.full(len(steps), optimum.value - landscape.log_prior(centre[None])[0])
    gains, ways = np.zeros(len(steps)), np.arange(len(steps))
    ends: dict[int, Start] = {}  # by their ways
    for distance in range(1, math.ceil(FARTHEST)):
        if not len(steps):
            break
        points = centre + distance * steps
        values = landscape(points)
        found = values - landscape.log_prior(points)
        is_rising = found - last > 1.01 * gains  # a straight rise is none, whatever its rounding
        if distance > 1:  # one step shows no curvature
            ends |= {ways[k]: Start(points[k], float(values[k])) for k in np.flatnonzero(is_rising)}
        steps, ways = steps[is_rising], ways[is_rising]
        gains, last = (found - last)[is_rising], found[is_rising]
    return list(ends.values())
