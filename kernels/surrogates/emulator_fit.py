"""A surrogate from the solver's outputs: an emulator of them, under the user's own likelihood.

The outputs vary smoothly where the posterior has ridges, funnels and walls. And the nuisance
parameters need not be learnt at all.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.learning.output_emulator import OutputEmulator, fit_output_emulator
from daslice.kernels.surrogates.clustered_fit import ClusteredFit, Regression, Weighted
from daslice.kernels.surrogates.fit import Examples
from daslice.kernels.surrogates.solver import Solver
from daslice.kernels.surrogates.student_mixture import StudentMixture
from daslice.kernels.surrogates.support_classifier import SupportClassifier, fit_support
from daslice.kernels.target.frame import Frame

_MOST_SOLVES, _MOST_NUMBERS = 2800, 2**25  # that are read for one fit: these bound the memory
_CANDIDATES, _MOST_ADAPTATIONS = 4000, 12  # more follow a ridge further in a round, and cost time
_CUT = 0.002  # of the fit's mass, that an envelope may cut off
_SNUG = 0.05  # the effective share of Laplace's draws that no mixture beats in many dimensions
_FEW_DIMENSIONS, _MOST_COMPONENTS = 20, 16  # up to which a mixture is always fitted, of so many
_DRAWS_A_COMPONENT = 25  # effective ones, a dimension: with fewer, the mixture fits their noise
_WIDE_SHARE, _WIDENING = 0.25, 2.5  # for curved tails, which the emulator knows and a mixture not
_EDGE = 4.0  # of the bulk, above the floor


@dataclass(frozen=True)
class EmulatedLikelihood:
    solver: Solver
    frame: Frame
    emulator: OutputEmulator | None  # None where no solve has succeeded
    support: SupportClassifier | None  # of the solver

    def __call__(self, points: Array) -> Array:
        if self.emulator is None:
            return np.full(len(points), -math.inf)
        inputs = points[:, self.solver.columns]
        values = self._of_scores(self.emulator.scores(inputs), points)
        return values + self.support(inputs) if self.support else values

    @functools.cached_property
    def _of_scores(self) -> Callable[[Array, Array], Array]:
        assert self.emulator
        return self.solver.on_span(self.emulator.offset, self.emulator.basis)


@dataclass(frozen=True)
class EmulatorFit(ClusteredFit):
    solver: Solver

    description = "an emulator of the solver's outputs"
    most_height, extrapolates = 30.0, True

    @property
    def error(self) -> float:
        errors = [one.emulator.error if one.emulator else 0.0 for one in self.regressions]
        return float(self.mixture.shares @ np.minimum(errors, 0.5)[self.labels])

    def probes(self, count: int, generator: np.random.Generator) -> Array:
        return self.draw_envelope(count, generator)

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
        if dim > _FEW_DIMENSIONS and _effective_share(candidates) > _SNUG:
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
    ) -> Regression:
        solver, frame = self.solver, self._frame(label, generator)
        points, values = examples.solves
        envelope, labels = self._envelope_and_labels(points)
        own, is_high = labels == label, values > examples.floor
        most = min(_MOST_SOLVES, max(_MOST_NUMBERS // solver.size, 4 * points.shape[1]))
        # A minor mode's bulk may lie below the floor.
        edge = min(examples.floor + _EDGE, values[own].max(initial=-math.inf) - 1)
        depths = np.maximum(edge - values, 0.0)
        rows = np.flatnonzero(own & np.isfinite(values))
        rows = np.sort(rows[np.lexsort((-rows, depths[rows]))][:most])
        if not len(rows):
            return EmulatedLikelihood(solver, frame, None, None)
        inputs, outputs = points[:, solver.columns], solver.outputs_at(points[rows])
        margin = frame.marginal(solver.columns)
        old = min(
            self.regressions,
            key=lambda one: np.linalg.norm(frame.whiten(one.frame.centre)),
            default=EmulatedLikelihood(solver, frame, None, None),
        )
        scales = _scales(solver, points[rows], outputs, depths[rows])
        try:
            emulator = fit_output_emulator(
                inputs[rows], outputs, depths[rows], scales, margin, old.emulator
            )
        except (ValueError, np.linalg.LinAlgError):  # the arithmetic overflowed
            emulator = old.emulator
        new = EmulatedLikelihood(solver, frame, emulator, None)
        # Where the likelihood alone would not have ruled a point out, the solver has failed.
        outside = np.flatnonzero(own & np.isinf(values))
        outside = outside[np.argsort(-envelope[outside])[:1000]]
        outside = outside[new(points[outside]) > new(points[rows]).max() - 30 - points.shape[1]]
        if len(outside) < 3 or not (own & is_high).any():
            return new
        support = fit_support(inputs[own & is_high], inputs[outside], margin, old.support)
        return EmulatedLikelihood(solver, frame, emulator, support)


def _log_mass(candidates: Weighted) -> float:
    return float(special.logsumexp(candidates.log_weights, b=1 / len(candidates.points)))


def _effective_share(candidates: Weighted) -> float:
    """Kish's effective sample size, over the number of draws."""
    weights = special.softmax(np.fmax(candidates.log_weights, -1e300))
    return 1 / float(len(weights) * weights @ weights)


def _scales(solver: Solver, points: Array, outputs: Array, depths: Array) -> Array:
    """The error of each output that would matter."""
    near = np.argsort(depths, kind="stable")[: max(int((depths == 0).sum()), points.shape[1] + 1)]
    noise = solver.noise(points[near[len(near) // 2]])
    if noise is not None and (noise > 0).all():
        return noise
    # Over a posterior, all outputs together vary by about one noise level for each parameter.
    spreads = np.nan_to_num(np.nanstd(outputs[near], axis=0))
    spreads = np.maximum(spreads, max(1e-3 * spreads.mean(), 1e-300))
    return spreads * math.sqrt(solver.size / len(solver.columns))
