"""A mixture of Student-t laws, fitted to weighted points by EM (Peel and McLachlan 2000)."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist, squareform

from daslice.kernels.arrays import Array
from daslice.kernels.learning.student import draw_student, log_student

TAIL = 5.0  # heavier tails reach more of what was not yet seen, and waste more draws
_ITERATIONS = 8  # of EM: an envelope need not be close


@dataclass(frozen=True)
class StudentMixture:
    """A normalised density that is easy to draw from, and has heavy tails."""

    shares: Array
    centres: Array  # a row a component
    factors: Array  # on (component, dim, dim): factor · factorᵀ is the scale matrix

    def squares(self, points: Array) -> Array:
        """Mahalanobis distances, on (point, component)."""
        inverses, origin = self._inverses, self.centres[0]
        w = ((points - origin) @ inverses.reshape(-1, len(origin)).T).reshape(
            -1, *self.centres.shape
        )
        w -= np.einsum("kij,kj->ki", inverses, self.centres - origin)
        return np.einsum("nki,nki->nk", w, w)

    def log_parts(self, squares: Array) -> Array:
        """Each component's log-density, with its share."""
        return log_student(squares, self.centres.shape[1], TAIL) + self._log_weights

    def log_density(self, points: Array) -> Array:
        return log_sum(self.log_parts(self.squares(points)))

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        labels = generator.choice(len(self.shares), count, p=self.shares)
        w = draw_student(count, self.centres.shape[1], TAIL, generator)
        return self.centres[labels] + np.einsum("nij,nj->ni", self.factors[labels], w)

    def widened(self, share: float, factor: float) -> "StudentMixture":
        """With this share given to copies of its components that are so many times as wide."""
        return StudentMixture(
            np.concatenate([(1 - share) * self.shares, share * self.shares]),
            np.vstack([self.centres, self.centres]),
            np.concatenate([self.factors, factor * self.factors]),
        )

    def clusters(self, gap: float, most: int) -> NDArray[np.intp]:
        """A label for each component, by single linkage across gaps of so many sd."""
        if len(self.shares) == 1:
            return np.zeros(1, np.intp)
        inverses = self._inverses[:, None]
        # In the first one's coordinates, where the sum of two scale matrices is well conditioned.
        others = inverses @ self.factors
        sums = others @ others.swapaxes(2, 3) + np.eye(self.centres.shape[1])
        steps = inverses @ (self.centres - self.centres[:, None])[..., None]
        distances = np.sqrt(
            np.abs((steps * (np.linalg.pinv(sums, hermitian=True) @ steps)).sum(axis=(2, 3)))
        )
        tree = hierarchy.single(squareform(np.maximum(distances, distances.T), checks=False))
        labels = hierarchy.fcluster(tree, gap, "distance")
        return (labels if labels.max() <= most else hierarchy.fcluster(tree, most, "maxclust")) - 1

    @functools.cached_property
    def _inverses(self) -> Array:
        return np.asarray(np.linalg.inv(self.factors), np.float64)

    @functools.cached_property
    def _log_weights(self) -> Array:
        return np.log(self.shares) - np.linalg.slogdet(self.factors)[1]


def fit_student_mixture(
    points: Array, weights: Array, count: int, rough: StudentMixture, generator: np.random.Generator
) -> StudentMixture:
    """Up to `count` components. Those with few points take their shape from `rough`."""
    dim, weights = points.shape[1], weights / weights.sum()
    labels = _k_means_plus_plus(points, weights, count, generator)
    belonging = weights[:, None] * (labels[:, None] == np.unique(labels))
    pulls, mixture = belonging, rough
    for _ in range(_ITERATIONS):
        shares = belonging.sum(axis=0)
        sizes = shares**2 / np.maximum((belonging**2).sum(axis=0), 1e-300)
        kept = np.flatnonzero((sizes >= min(2, sizes.max())) & (shares > 1e-6))
        centres = (pulls.T @ points)[kept] / pulls.sum(axis=0)[kept, None]
        guesses = rough.factors[rough.log_parts(rough.squares(centres)).argmax(axis=1)]
        factors = [
            _scale_factor(points - centre, pulls[:, k] / shares[k], sizes[k], guess)
            for k, centre, guess in zip(kept, centres, guesses, strict=True)
        ]
        mixture = StudentMixture(shares[kept] / shares[kept].sum(), centres, np.array(factors))
        squares = mixture.squares(points)
        belonging = weights[:, None] * special.softmax(mixture.log_parts(squares), axis=1)
        pulls = belonging * (TAIL + dim) / (TAIL + squares)
    return mixture


def log_sum(logs: Array) -> Array:
    """Over the last axis. SciPy's logsumexp takes several times as long."""
    top = np.nan_to_num(logs.max(axis=-1, keepdims=True), neginf=0.0)
    return np.log(np.exp(logs - top).sum(axis=-1)) + top[..., 0]


def _scale_factor(offsets: Array, weights: Array, size: float, guess: Array) -> Array:
    """Of the weighted scatter, shrunk toward the shape of `guess` as if by dim + 1 points."""
    rows, dim = weights > 1e-4 * weights.max(), len(guess)
    w = (offsets[rows] * np.sqrt(weights[rows])[:, None]) @ np.linalg.inv(guess).T
    variances, axes = np.linalg.eigh(w.T @ w)
    typical = max(float(np.median(variances)), 1e-4)
    variances = (size * np.maximum(variances, 0) + (dim + 1) * typical) / (size + dim + 1)
    return guess @ (axes * np.sqrt(variances) @ axes.T)


def _k_means_plus_plus(
    points: Array, weights: Array, count: int, generator: np.random.Generator
) -> NDArray[np.intp]:
    """The seeding of Arthur and Vassilvitskii (2007), and each point's nearest seed."""
    offsets = points - weights @ points
    z = offsets / np.maximum(np.sqrt(weights @ offsets**2), 1e-300)
    seeds: list[Array] = []
    nearest = np.full(len(z), math.inf)
    for _ in range(count):
        # Distances and not their squares, which would spend all seeds on a heavy tail.
        odds = weights * (nearest if seeds else 1.0)
        if not odds.any():
            break
        seeds.append(z[generator.choice(len(z), p=odds / odds.sum())])
        nearest = np.minimum(nearest, np.linalg.norm(z - seeds[-1], axis=1))
    return cdist(z, seeds).argmin(axis=1)
