"""A surrogate from the solver's outputs: an emulator of them, under the user's own likelihood.

The outputs vary smoothly where the posterior has ridges, funnels and walls. And the nuisance
parameters need not be learnt at all.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.surrogates.clustered_fit import ClusteredFit, ClusterRegression, Weighted
from daslice.kernels.surrogates.emulated_likelihood import EmulatedLikelihood
from daslice.kernels.surrogates.solver import Solver
from daslice.kernels.surrogates.student_mixture import StudentMixture
from daslice.kernels.surrogates.surrogate import Examples

_CANDIDATES, _MOST_ADAPTATIONS = 4000, 12  # more follow a ridge further in a round, and cost time
_CUT = 0.002  # of the fit's mass, that an envelope may cut off
_SNUG = 0.05  # the effective share of Laplace's draws that no mixture beats in many dimensions
_MOST_MIXED_DIMENSIONS = 20  # beyond, a mixture follows a curved posterior poorly
_MOST_COMPONENTS = 16
_DRAWS_A_COMPONENT = 25  # effective ones, a dimension: with fewer, the mixture fits their noise
_WIDE_SHARE, _WIDENING = 0.25, 2.5  # for curved tails, which the emulator knows and a mixture not


@dataclass(frozen=True)
class EmulatorFit(ClusteredFit):
    """A `Regression` by one emulator of the outputs for each cluster."""

    solver: Solver

    description = "an emulator of the solver's outputs"
    most_height = 30.0
    extrapolates = True

    @property
    def error(self) -> float:
        errors = [one.emulator.error if one.emulator else 0.0 for one in self.regressions]
        return float(self.mixture.shares @ np.minimum(errors, 0.5)[self.labels])

    def outputs(self, points: Array) -> Array:
        found = np.full((len(points), self.solver.size), np.nan)
        labels = self._envelope_and_labels(points)[1]
        for label, one in enumerate(self.regressions):
            if one.emulator and (own := labels == label).any():
                found[own] = one.emulator(points[own][:, self.solver.columns])
        return found

    def _with_envelope_adapted(self, examples: Examples, generator: np.random.Generator) -> Self:
        """Until it stops finding mass that the one before it would have cut off.

        In many dimensions, Laplace's approximation is often better than a fitted mixture.
        """
        best, candidates = self, self._candidates(_CANDIDATES, examples, generator)
        dim, quiet = examples.points.shape[1], 0
        if dim > _MOST_MIXED_DIMENSIONS and _effective_share(candidates) > _SNUG:
            return self
        for _ in range(_MOST_ADAPTATIONS):
            if quiet >= 2 or np.isinf(candidates.log_weights).all():
                break
            old, best = best, best._under(best._next_envelope(examples, candidates, generator))
            candidates = best._candidates(_CANDIDATES, examples, generator)
            points, logs, _ = candidates
            heights = logs + best.mixture.log_density(points) - old.mixture.log_density(points)
            is_cut = heights > _log_mass(candidates) + math.log(self.most_height / 3)
            quiet = quiet + 1 if special.softmax(np.fmax(logs, -1e300))[is_cut].sum() < _CUT else 0
        return best

    def _next_envelope(
        self, examples: Examples, candidates: Weighted, generator: np.random.Generator
    ) -> StudentMixture:
        """For a tempered copy of the fit, which reaches further along a ridge."""
        points, logs, _ = candidates
        dim, values = points.shape[1], logs + self.mixture.log_density(points)
        own = Weighted(points, logs - np.fmax(values, -1e200) / math.sqrt(2 * max(dim, 4)))
        neglected = self._neglected(examples, _log_mass(candidates) + math.log(self.most_height))
        sources = [own, neglected._replace(share=min(len(neglected.points) / 200, 0.3))]
        count = int(_effective_share(own.tempered()) * len(points) / (_DRAWS_A_COMPONENT * dim))
        count = min(max(count, 1 + len(self.regressions)), _MOST_COMPONENTS)
        return self._envelope_of(sources, count, generator).widened(_WIDE_SHARE, _WIDENING)

    def _regression(
        self, label: int, examples: Examples, generator: np.random.Generator
    ) -> ClusterRegression:
        frame = self._frame(label, generator)
        points, values = examples.all_points, examples.all_values
        own = self._envelope_and_labels(points)[1] == label
        old = min(
            self.regressions,
            key=lambda one: np.linalg.norm(frame.whiten(one.frame.centre)),
            default=EmulatedLikelihood(self.solver, frame),
        )
        finds_walls = "support-classifier" not in examples.without
        return old.refitted(frame, points[own], values[own], examples.floor, finds_walls)


def _log_mass(candidates: Weighted) -> float:
    return float(special.logsumexp(candidates.log_weights, b=1 / len(candidates.points)))


def _effective_share(candidates: Weighted) -> float:
    """Kish's effective sample size, over the number of draws."""
    weights = special.softmax(np.fmax(candidates.log_weights, -1e300))
    return 1 / float(len(weights) * weights @ weights)
