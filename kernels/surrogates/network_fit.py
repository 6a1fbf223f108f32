"""A surrogate for any shape: a network for each cluster of the posterior.

To screen a broad proposal by a regression is the idea of nautilus (Lange 2023).
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from daslice.kernels.surrogates.clustered_fit import ClusteredFit, ClusterRegression, Weighted
from daslice.kernels.surrogates.density import log_prior
from daslice.kernels.surrogates.network_regression import NetworkRegression
from daslice.kernels.surrogates.student_mixture import StudentMixture
from daslice.kernels.surrogates.surrogate import Examples
from daslice.kernels.target.frame import Frame

# More of each fits better, and costs time in proportion.
_MOST_COMPONENTS, _MOST_EXAMPLES, _CANDIDATES = 32, 20_000, 12_000
_LEAST_STEPS, _MOST_STEPS = 400, 2500
_OUTGROWN = 3.0  # a network starts anew once its cluster has changed by this factor


@dataclass(frozen=True)
class NetworkFit(ClusteredFit):
    """A `Regression` by one neural network for each cluster."""

    description = "a neural network under a mixture of Student-t laws"
    most_height = 100.0
    ends_with_its_data = True

    @property
    def error(self) -> float:
        return 0.0  # it holds no examples out

    def _first_envelope(self, examples: Examples, generator: np.random.Generator) -> StudentMixture:
        return self._next_envelope(examples, [], generator)

    def _with_envelope_adapted(self, examples: Examples, generator: np.random.Generator) -> Self:
        new = self
        for _ in range(2):
            candidates = new._candidates(_CANDIDATES, examples, generator)
            new = new._under(new._next_envelope(examples, [candidates.tempered()], generator))
        return new

    def _next_envelope(
        self, examples: Examples, own: list[Weighted], generator: np.random.Generator
    ) -> StudentMixture:
        """From its own draws, the exact draws, and all high points that it has neglected."""
        high = self._neglected(examples)
        count = max(len(high.points) // (6 * high.points.shape[1]), len(self.mixture.shares))
        sources = [high, Weighted(examples.draws, examples.log_weights), *own]
        return self._envelope_of(sources, min(count, _MOST_COMPONENTS), generator)

    def _regression(
        self, label: int, examples: Examples, generator: np.random.Generator
    ) -> ClusterRegression:
        points, values, floor = examples.points, examples.values, examples.floor
        envelope, labels = self._envelope_and_labels(points)
        own = np.flatnonzero((labels == label) & (envelope > -np.inf))
        high, low = own[values[own] > floor][-_MOST_EXAMPLES:], own[~(values[own] > floor)]
        # Of the low points, those that the envelope would propose.
        low = low[np.argsort(-envelope[low])[: min(max(2 * len(high), 300), _MOST_EXAMPLES)]]
        rows, frame = np.concatenate([high, low]), self._frame(label, generator)
        log_priors = log_prior(self.prior, points[rows])
        steps = int(np.clip(len(rows) // 2, _LEAST_STEPS, _MOST_STEPS))
        old = next((one for one in self.regressions if _is_alike(one.frame, frame)), None)
        if old is None:
            best = (values[rows] - log_priors).max(initial=-np.inf)
            old, steps = NetworkRegression.untrained(frame, best + 1, generator), 2 * steps
        if not np.isfinite(values[rows]).any():
            return old
        return old.trained(points[rows], values[rows], log_priors, floor, steps, generator)


def _is_alike(old: Frame, new: Frame) -> bool:
    stretches = np.linalg.svd(old.inverse @ new.factor, compute_uv=False)
    is_near = np.linalg.norm(old.whiten(new.centre)) < _OUTGROWN
    return bool(is_near and np.abs(np.log(stretches)).max() < math.log(_OUTGROWN))
