"""Random-walk steps shaped by the points nearby, which follow a ridge wherever it curves.

This is regional adaptive Metropolis (Craiu, Rosenthal and Yang 2009), frozen before use.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.arrays import Array
from daslice.kernels.surrogates.student_mixture import StudentMixture

_SHORTEST = 0.05  # of a step, in the local shape, in case that is too wide
_STEEPNESS = 4.0  # of the chance in the ratio; a gentler one spends calls in the bulk
_REFINEMENTS = 2  # of the metric; more would shrink it onto a few points


@dataclass(frozen=True)
class LocalMoves:
    """Steps that a chain tries where the proposal is too light, and next to nowhere else."""

    mixture: StudentMixture  # a component an anchor
    level: float  # of log(posterior / proposal), above which the proposal is too light

    def log_chances(self, log_ratios: Array) -> Array:
        """Of trying one."""
        return _STEEPNESS * np.minimum(log_ratios - self.level - 0.5, 0.0)

    def propose(self, points: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        """A step from each point, and the log of Hastings's ratio."""
        count, dim = points.shape
        lengths = _SHORTEST ** generator.random((count, 1)) * min(1.0, 2.4 / math.sqrt(dim))
        normals, forth = generator.standard_normal((count, dim)), self._factors(points)
        ends = points + lengths * np.einsum("nij,nj->ni", forth, normals)
        back = self._factors(ends)
        returns = np.linalg.solve(back, forth @ normals[..., None])[..., 0]
        volumes = np.linalg.slogdet(forth)[1] - np.linalg.slogdet(back)[1]
        return ends, volumes + ((normals**2).sum(axis=1) - (returns**2).sum(axis=1)) / 2

    def _factors(self, points: Array) -> Array:
        mixture = self.mixture
        return mixture.factors[mixture.log_parts(mixture.squares(points)).argmax(axis=1)]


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
