"""The optima that a run has found, with the mass that its draws give each."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from daslice.kernels.arrays import Array
from daslice.kernels.inference.search.optimum import Optimum
from daslice.kernels.inference.state import State
from daslice.kernels.learning.student import log_student
from daslice.kernels.surrogates.proposal import Proposal
from daslice.kernels.target.frame import Frame

_MOST_DRAWS, _NEIGHBOURS = 3000, 10
_VALLEY = 2.0  # in the surrogate's log-density, between two draws that are not connected


class Mode(NamedTuple):
    """One or more optima that no valley parts."""

    optimum: Optimum  # its highest, with the climbs that ended at any of its optima
    mass: float  # the share of the draws; NaN without draws


def modes_of(state: State, draws: Array | None, proposal: Proposal | None) -> list[Mode]:
    """Heaviest first. Optima that the draws connect, as along a ridge, are one mode."""
    optima = sorted(state.search.multistart.optima, key=lambda one: -one.value)
    if draws is None:
        return [Mode(one, np.nan) for one in optima]
    groups, labels = np.arange(len(optima)), _by_shape(state, optima, draws)
    if proposal and len(optima) > 1:
        centres = np.array([one.frame.centre for one in optima])
        groups, labels = _by_connection(
            proposal, draws, labels, state.evaluations.circles.cut_open(centres)
        )
    modes = []
    for group in dict.fromkeys(groups.tolist()):
        own = [one for one, its in zip(optima, groups, strict=True) if its == group]
        widest = max(own, key=lambda one: one.log_mass).frame
        frame = Frame(own[0].frame.centre, widest.factor, widest.inverse)
        joined = Optimum(frame, own[0].value, sum(one.climbs for one in own))
        modes.append(Mode(joined, float(np.mean(labels == group))))
    return sorted(modes, key=lambda mode: -mode.mass)


def _by_shape(state: State, optima: list[Optimum], draws: Array) -> NDArray[np.intp]:
    """For each draw, the optimum under whose own shape it is likeliest. A bend misleads this."""
    circles, heights = state.evaluations.circles, []
    unrolled, lightest = circles.unrolled(draws), min(one.log_mass for one in state.modes)
    for one in optima:
        w = one.frame.whiten(circles.nearest(unrolled, one.frame.centre))
        shape = log_student((w**2).sum(axis=1), w.shape[1], 5.0) - one.frame.log_volume()
        is_fitted = one.log_mass > lightest - 1e-9
        heights.append(one.log_mass + shape - (0 if is_fitted else 1e6))
    return np.argmax(heights, axis=0)


def _by_connection(
    proposal: Proposal, draws: Array, labels: NDArray[np.intp], centres: Array
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """A group for each optimum and for each draw, by the islands that the draws form.

    An optimum is on the island of its nearest draw, if that draw is likeliest under it. The optima
    of one island are a group, and own all of it.
    """
    rows = np.sort(np.unique(draws, axis=0, return_index=True)[1])
    rows = rows[:: -(-len(rows) // _MOST_DRAWS)]
    scales = np.maximum(draws.std(axis=0), 1e-300)
    points, tree = draws[rows], KDTree(draws[rows] / scales)
    near = tree.query(points / scales, list(range(1, min(_NEIGHBOURS, len(rows)) + 1)))[1]
    first, second = np.repeat(np.arange(len(rows)), near.shape[1]), near.ravel()
    heights, middles = proposal(points), proposal((points[first] + points[second]) / 2)
    is_joined = middles > np.minimum(heights[first], heights[second]) - _VALLEY
    edges = np.ones(is_joined.sum()), (first[is_joined], second[is_joined])
    islands = connected_components(coo_array(edges, (len(rows), len(rows))), directed=False)[1]

    groups, owners = np.arange(len(centres)), np.full(islands.max() + 1, -1)
    for optimum, draw in enumerate(tree.query(centres / scales)[1]):
        if labels[rows[draw]] == optimum:
            if owners[islands[draw]] < 0:
                owners[islands[draw]] = optimum
            groups[optimum] = owners[islands[draw]]
    owned = owners[islands[tree.query(draws / scales)[1]]]
    return groups, np.where(owned >= 0, owned, groups[labels])
