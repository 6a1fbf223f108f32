"""A regression of the log-likelihood for each cluster of the posterior, under a mixture.

The envelope follows the regressions by population Monte Carlo (Cappé et al. 2008), which costs no
exact evaluation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.surrogates.density import log_prior
from daslice.kernels.surrogates.student_mixture import StudentMixture, fit_student_mixture, log_sum
from daslice.kernels.surrogates.surrogate import Examples, Regression
from daslice.kernels.target.frame import Frame

# More of each fits better, and costs time in proportion.
_MOST_CLUSTERS, _MOST_FITTED = 8, 2000
_GAP = 15.0  # in sd: one regression across a wider gap would resolve neither side
_POWER = 0.8  # of the fit's ratio to the envelope; below 1 the envelope stays wider than the fit


class ClusterRegression(Protocol):
    """A fit to the log-likelihood in one cluster of the posterior."""

    @property
    def frame(self) -> Frame:
        """The shape of its cluster."""

    def __call__(self, points: Array) -> Array:
        """The log-likelihood."""


class Weighted(NamedTuple):
    """Points with importance weights."""

    points: Array
    log_weights: Array
    share: float = 1.0  # of these points together, beside others

    def tempered(self) -> "Weighted":
        return self._replace(log_weights=_POWER * self.log_weights)


@dataclass(frozen=True)
class ClusteredFit(Regression):
    """A `Regression` whose envelope is a mixture, and whose clusters are fitted apart."""

    prior: Frame | None
    mixture: StudentMixture
    labels: NDArray[np.intp]  # of each component's cluster
    regressions: list[Any]  # a `ClusterRegression` for each cluster

    @classmethod
    def around(cls, frames: Sequence[Frame], prior: Frame | None, *further: Any) -> Self:
        """To be refitted before any use."""
        centres = np.array([frame.centre for frame in frames])
        factors = np.array([frame.colour(np.eye(centres.shape[1])).T for frame in frames])
        mixture = StudentMixture(np.full(len(frames), 1 / len(frames)), centres, factors)
        return cls(prior, mixture, np.zeros(len(frames), np.intp), [], *further)

    def with_envelope(self, points: Array) -> tuple[Array, Array]:
        envelope, labels = self._envelope_and_labels(points)
        values = log_prior(self.prior, points)
        for label in np.unique(labels):
            values[labels == label] += self.regressions[label](points[labels == label])
        return np.fmax(values, -math.inf), envelope

    def draw_envelope(self, count: int, generator: np.random.Generator) -> Array:
        return self.mixture.draw(count, generator)

    def refitted(self, examples: Examples, generator: np.random.Generator) -> Self:
        """The envelope says which points each regression gets, and then follows them."""
        mixture = self.mixture if self.regressions else self._first_envelope(examples, generator)
        new = replace(self, mixture=mixture, labels=mixture.clusters(_GAP, _MOST_CLUSTERS))
        regressions = [new._regression(k, examples, generator) for k in range(new.labels.max() + 1)]
        return replace(new, regressions=regressions)._with_envelope_adapted(examples, generator)

    def _first_envelope(self, examples: Examples, generator: np.random.Generator) -> StudentMixture:
        return self.mixture

    def _regression(
        self, label: int, examples: Examples, generator: np.random.Generator
    ) -> ClusterRegression:
        raise NotImplementedError

    def _with_envelope_adapted(self, examples: Examples, generator: np.random.Generator) -> Self:
        raise NotImplementedError

    def _under(self, mixture: StudentMixture) -> Self:
        return replace(self, mixture=mixture, labels=self._envelope_and_labels(mixture.centres)[1])

    def _envelope_and_labels(self, points: Array) -> tuple[Array, NDArray[np.intp]]:
        parts = self.mixture.log_parts(self.mixture.squares(points))
        return log_sum(parts), self.labels[parts.argmax(axis=1)]

    def _candidates(
        self, count: int, examples: Examples, generator: np.random.Generator
    ) -> Weighted:
        """Draws from the envelope, weighted to be draws from the fit."""
        points = self.draw_envelope(count, generator)
        blocks = np.array_split(points, count // 1000)
        fit, envelope = np.hstack([self.with_envelope(block) for block in blocks])
        # What is above all that was seen is an extrapolation.
        return Weighted(points, np.minimum(fit, examples.values.max()) - envelope)

    def _neglected(self, examples: Examples, least_height: float = -math.inf) -> Weighted:
        """The high points that lie so far above the envelope, weighted by how far."""
        high = examples.values > examples.floor
        heights = examples.values[high] - self.mixture.log_density(examples.points[high])
        points, heights = (
            part[heights > least_height] for part in (examples.points[high], heights)
        )
        cap = np.quantile(heights, 0.95) if len(heights) else 0.0
        return Weighted(points, 0.5 * np.minimum(heights, cap))

    def _envelope_of(
        self, sources: list[Weighted], count: int, generator: np.random.Generator
    ) -> StudentMixture:
        usable = [source for source in sources if np.isfinite(source.log_weights).any()]
        if not usable:
            return self.mixture
        samples = [_thinned(source, generator) for source in usable]
        chosen, weights = map(np.concatenate, zip(*samples, strict=True))
        return fit_student_mixture(chosen, weights, count, self.mixture, generator)

    def _frame(self, label: int, generator: np.random.Generator) -> Frame:
        """The shape of a cluster's core, which its tails must not widen."""
        own, mixture = self.labels == label, self.mixture
        shares = mixture.shares[own] / mixture.shares[own].sum()
        cluster = StudentMixture(shares, mixture.centres[own], mixture.factors[own])
        draws = cluster.draw(max(2000, 40 * mixture.centres.shape[1]), generator)
        centre, kept = np.median(draws, axis=0), np.ones(len(draws), bool)
        for _ in range(4):
            frame = Frame.spanning(centre, (draws[kept] - centre) / math.sqrt(kept.sum()))
            radii = np.linalg.norm(frame.whiten(draws), axis=1)
            kept = radii < 3 * np.quantile(radii, 0.75)
        return frame


def _thinned(source: Weighted, generator: np.random.Generator) -> tuple[Array, Array]:
    """Distinct points with weights that sum to its share, truncated as by Ionides (2008)."""
    points, log_weights, share = source
    weights = special.softmax(np.fmax(log_weights, -1e300))
    weights = np.minimum(weights, np.sort(weights)[-min(len(weights), 5 * points.shape[1])] + 1e-9)
    counts = generator.multinomial(_MOST_FITTED, weights / weights.sum())
    return points[counts > 0], share * counts[counts > 0] / _MOST_FITTED
