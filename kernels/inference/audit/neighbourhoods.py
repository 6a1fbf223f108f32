"""The shape that a cloud of points has near a place, so that steps can follow a curved ridge."""

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.arrays import Array
from daslice.kernels.surrogates.student_mixture import StudentMixture

_REFINEMENTS = 2  # of the metric; more would shrink it onto a few points


def mixture_about(anchors: Array, points: Array, generator: np.random.Generator) -> StudentMixture:
    """With a component at each anchor, in the shape of the points near it."""
    factors = Neighbourhoods(points).around(anchors, generator)[1]
    return StudentMixture(np.full(len(anchors), 1 / len(anchors)), anchors, factors)


class Neighbourhoods:
    """Finds the points near a place, and the shape that they have there."""

    def __init__(self, points: Array) -> None:
        scales = np.maximum(points.std(axis=0), 1e-12 * (np.abs(points).max(axis=0) + 1e-150))
        self._points = points
        self._factor = _scatter_factor(points - points.mean(axis=0), np.diag(scales))

    def around(
        self, centres: Array, generator: np.random.Generator | None
    ) -> tuple[list[NDArray[np.intp]], Array]:
        """For each centre, the nearest points in their own metric, and a factor of their scatter.

        Their count varies widely, since points may crowd where a climb has ended. Without a
        generator it is a middling one.
        """
        points, nearest, factors = self._points, [], []
        least = min(3 * points.shape[1] + 5, len(points))
        shares = generator.random(len(centres)) ** 1.5 if generator else np.full(len(centres), 0.4)
        counts = least * max(len(points) / least / 4, 1) ** shares
        for centre, count in zip(centres, counts.astype(int).tolist(), strict=True):
            factor, offsets = self._factor, points - centre
            for _ in range(_REFINEMENTS):
                w = offsets @ np.linalg.inv(factor).T
                squares = np.einsum("ij,ij->i", w, w)
                chosen = np.argpartition(squares, count - 1)[:count]
                factor = _scatter_factor(offsets[chosen], factor)
            nearest.append(chosen[np.argsort(squares[chosen])])
            factors.append(factor)
        return nearest, np.array(factors)


def _scatter_factor(offsets: Array, rough: Array) -> Array:
    w = offsets @ np.linalg.inv(rough).T
    variances, axes = np.linalg.eigh(w.T @ w / len(w))
    return rough @ (axes * np.sqrt(np.maximum(variances, 1e-6 * variances[-1] + 1e-12)) @ axes.T)
