"""Fit a linear or quadratic polynomial to values seen in burn-in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.arrays import Array

_POINTS_A_COEFFICIENT = 3
_MIN_POINTS, _MAX_POINTS = 600, 3000


class Polynomial(NamedTuple):
    """A fitted polynomial of degree one or two."""

    coefficients: Array  # of 1, of each w_i, then of each w_i·w_j with i <= j
    unexplained: float  # the variance of its error on points that it was not fitted to

    def __call__(self, w: Array) -> Array:
        return monomials(w, len(self.coefficients)) @ self.coefficients


def fitting_points(states: Array) -> NDArray[np.intp]:
    """Indices of distinct states, evenly spread, and no more than a quadratic needs."""
    distinct = np.flatnonzero(np.diff(states, axis=0, prepend=np.nan).any(axis=1))
    needed = (_POINTS_A_COEFFICIENT + 1) * size_of(states.shape[1], 2)
    count = min(len(distinct), int(np.clip(needed, _MIN_POINTS, _MAX_POINTS)))
    return distinct[np.linspace(0, len(distinct) - 1, count).astype(np.intp)]


def fit_polynomial(w: Array, values: Array, degree: int) -> Polynomial | None:
    """Least squares of degree 0, 1 or 2, or None if the points are too few."""
    count, dim = w.shape
    size = size_of(dim, degree)
    if count < _POINTS_A_COEFFICIENT * size:
        return None
    design = monomials(w, size)
    # The last third is held out as a block: its neighbours in the chain would give it away.
    split = 2 * count // 3
    trained = np.linalg.lstsq(design[:split], values[:split], rcond=None)[0]
    unexplained = float(np.var(values[split:] - design[split:] @ trained))
    return Polynomial(np.asarray(np.linalg.lstsq(design, values, rcond=None)[0]), unexplained)


def monomials(w: Array, size: int) -> Array:
    """The first `size` monomials at each row."""
    count, dim = w.shape
    rows, columns = np.triu_indices(dim if size > 1 + dim else 0)
    return np.column_stack([np.ones(count), w, w[:, rows] * w[:, columns]])[:, :size]


def size_of(dim: int, degree: int) -> int:
    return (1, 1 + dim, (dim + 1) * (dim + 2) // 2)[degree]
