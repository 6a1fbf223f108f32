"""The user's own cheap likelihood, applied to an emulator of the solver's outputs."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.learning.output_emulator import (
    MOST_POINTS,
    OutputEmulator,
    fit_output_emulator,
)
from daslice.kernels.surrogates.solver import Solver
from daslice.kernels.surrogates.support_classifier import SupportClassifier, fit_support
from daslice.kernels.target.frame import Frame

_CANDIDATES_A_POINT = 4  # solves that are read, for each that the emulator may keep
_MOST_NUMBERS = 2**25  # of their outputs, which bounds the memory
_EDGE = 4.0  # of the bulk, above the floor


@dataclass(frozen=True)
class EmulatedLikelihood:
    """A `ClusterRegression` through the solver's outputs."""

    solver: Solver
    frame: Frame
    emulator: OutputEmulator | None = None  # None where no solve has succeeded
    support: SupportClassifier | None = None  # of the solver

    def __call__(self, points: Array) -> Array:
        if self.emulator is None:
            return np.full(len(points), -math.inf)
        inputs = points[:, self.solver.columns]
        values = self._on_span(self.emulator.scores(inputs), points)
        return values + self.support(inputs) if self.support else values

    @functools.cached_property
    def _on_span(self) -> Callable[[Array, Array], Array]:
        assert self.emulator
        return self.solver.on_span(self.emulator.offset, self.emulator.basis)

    def refitted(
        self, frame: Frame, points: Array, values: Array, floor: float, finds_walls: bool
    ) -> "EmulatedLikelihood":
        """To these solves and their log-posterior, next to none of whose mass is below `floor`."""
        solver, is_high = self.solver, values > floor
        most = min(
            _CANDIDATES_A_POINT * MOST_POINTS,
            max(_MOST_NUMBERS // solver.size, 4 * points.shape[1]),
        )
        # A minor mode's bulk may lie below the floor.
        edge = min(floor + _EDGE, values.max(initial=-math.inf) - 1)
        depths = np.maximum(edge - values, 0.0)
        rows = np.flatnonzero(np.isfinite(values))
        rows = np.sort(rows[np.lexsort((-rows, depths[rows]))][:most])
        if not len(rows):
            return EmulatedLikelihood(solver, frame)
        inputs, outputs = points[:, solver.columns], solver.outputs_at(points[rows])
        is_missing = np.isnan(outputs)[~np.isnan(outputs).all(axis=1)]
        # An output that the solver usually lacks, and the likelihood skips, stays a gap.
        is_gap = 2 * is_missing.sum(axis=0) > len(is_missing)
        outputs[:, is_gap] = 0.0
        margin = frame.marginal(solver.columns)
        scales = _scales(solver, points[rows], outputs, depths[rows])
        try:
            emulator = fit_output_emulator(
                inputs[rows], outputs, depths[rows], scales, margin, self.emulator
            )
        except (ValueError, np.linalg.LinAlgError):  # the arithmetic overflowed
            emulator = self.emulator
        if emulator:
            emulator = replace(emulator, offset=np.where(is_gap, np.nan, emulator.offset))
        new = EmulatedLikelihood(solver, frame, emulator)
        # Where the likelihood alone would not have ruled a point out, the solver has failed.
        outside = np.flatnonzero(np.isinf(values))
        outside = outside[np.argsort(np.linalg.norm(frame.whiten(points[outside]), axis=1))[:1000]]
        outside = outside[new(points[outside]) > new(points[rows]).max() - 30 - points.shape[1]]
        if len(outside) < 3 or not (finds_walls and is_high.any()):
            return new
        return replace(
            new, support=fit_support(inputs[is_high], inputs[outside], margin, self.support)
        )


def _scales(solver: Solver, points: Array, outputs: Array, depths: Array) -> Array:
    """The error of each output that would matter."""
    near = np.argsort(depths, kind="stable")[: max(int((depths == 0).sum()), points.shape[1] + 1)]
    noise = solver.noise(points[near[len(near) // 2]])
    if noise is not None and (noise > 0).all():
        return noise
    # Over a posterior, all outputs together vary by about one noise level for each parameter.
    spreads = np.ma.masked_invalid(outputs[near]).std(axis=0).filled(0.0)
    spreads = np.maximum(spreads, max(1e-3 * spreads.mean(), 1e-300))
    return spreads * math.sqrt(solver.size / len(solver.columns))
