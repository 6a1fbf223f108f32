"""Which solves an emulator of the outputs learns from, and how much each counts."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.arrays import Array

_LEAST_DEPTH_UNIT = 3.0
_MOST_REMOTE = 100.0
_CANDIDATES_A_PLACE = 4
_TYPICAL_ROWS = 32
_WILD = 10.0  # times the typical squared distance of outputs from their median


def choose_solves(
    whitened: Array, outputs: Array, depths: Array, scales: Array, most: int
) -> tuple[NDArray[np.intp], Array]:
    """Rows, the most useful first, and their remoteness: a depth in units of the near ones'."""
    dim = whitened.shape[1]
    usable = np.flatnonzero(np.isfinite(depths) & np.isfinite(whitened.sum(1) + outputs.sum(1)))
    # Of equal depths the latest come first, since they were drawn from the best fit.
    rows = usable[np.lexsort((-usable, depths[usable]))][: _CANDIDATES_A_PLACE * most]
    if not len(rows):
        return rows, np.empty(0)
    near = min(2 * dim + 2, len(rows) // 2)
    below = depths[rows] - depths[rows[0]]
    remoteness = below / max(_LEAST_DEPTH_UNIT, below[near])

    # A depth can hide wild outputs: a wide noise or a heavy-tailed likelihood forgives them.
    best = np.flatnonzero(remoteness <= 1)
    sample = best[:: -(-len(best) // _TYPICAL_ROWS)]
    median = np.median(outputs[rows[sample]], axis=0)
    sizes = np.array([np.square((outputs[row] - median) / scales).sum() for row in rows])
    typical = max(float(np.median(sizes[best])), dim)
    remoteness = np.maximum(remoteness, sizes / (_WILD * typical) - 1)

    enough = np.sort(remoteness)[min(dim, len(rows) - 1)]  # for a linear trend
    kept = np.flatnonzero((remoteness <= max(_MOST_REMOTE, enough)) & np.isfinite(remoteness))
    rows, remoteness = rows[kept], np.minimum(remoteness[kept], _MOST_REMOTE)
    order = farthest_first(whitened[rows], 1 / (1 + remoteness) ** 2, most)
    return rows[order], remoteness[order]


def farthest_first(
    points: Array, priorities: Array, most: int, first: Sequence[int] = ()
) -> list[int]:
    """After `first`, each next point is the farthest from the earlier ones, by priority.

    Repeats are left out.
    """
    order: list[int] = []
    gaps, waiting = np.full(len(points), np.inf), list(first) or [int(priorities.argmax())]
    while len(order) < most:
        following = waiting.pop(0) if waiting else int((gaps * priorities).argmax())
        if not gaps[following] > 0:
            break
        order.append(following)
        steps = points - points[following]
        np.minimum(gaps, np.einsum("ij,ij->i", steps, steps), out=gaps)
    return order
