"""Hamiltonian trajectories under an emulator's gradient, each tested by one evaluation.

Leapfrog steps are reversible and keep volume whatever the force, so a poor emulator costs
rejections and no bias (Rasmussen 2003).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.pooled.density import Density, Trace
from daslice.kernels.learning.emulator import Emulator
from daslice.kernels.target.frame import Frame

TRAJECTORIES = "Hamiltonian trajectories on an emulator of the outputs"
_LONGEST, _MAX_LEAPS = 3.0, 40
_LONG_SHARE = 0.6  # short flights free a chain from a spot that is stiff or ill learnt
_DIVERGED = 10.0  # a change of the emulator's energy, either way, that is not worth an evaluation
_INTEGRATED = 0.8  # the acceptance that the leaps' size alone should allow


@dataclass
class Trajectories:
    frame: Frame
    energy: Callable[[Array, bool], tuple[Array, Array]]
    leap: float
    pupil: Emulator | None = None  # while there is one, it sees every evaluation, and `leap` adapts
    name: str = TRAJECTORIES

    def move(
        self,
        density: Density,
        points: Array,
        values: Array,
        records: int,
        steps: int,
        generator: np.random.Generator,
    ) -> Trace:
        points, values, calls = points.copy(), values.copy(), 0
        kept = np.empty((len(points), records, points.shape[1]))
        kept_values = np.empty((len(points), records))
        for record in range(records):
            for _ in range(steps):
                calls += self._step(density, points, values, generator)
            kept[:, record], kept_values[:, record] = points, values
        return Trace(kept, kept_values, calls)

    def _step(
        self, density: Density, points: Array, values: Array, generator: np.random.Generator
    ) -> int:
        if is_long := generator.random() < _LONG_SHARE:
            leaps = math.ceil(min(_LONGEST / self.leap, _MAX_LEAPS) * generator.uniform(0.5, 1))
            sizes = self.leap * generator.uniform(0.6, 1.2, (len(points), 1))
        else:
            leaps, sizes = 2, self.leap * 4 ** -generator.random((len(points), 1))
        with np.errstate(all="ignore"):
            w, momenta = self.frame.whiten(points), generator.standard_normal(points.shape)
            ends, kinetic, potential = self._fly(w, leaps, sizes, momenta)
            drift = np.nan_to_num(np.abs(kinetic + potential), nan=math.inf)
        tried = np.flatnonzero(drift < _DIVERGED)
        if self.pupil and is_long:
            self.leap *= math.exp(0.05 * ((1 + np.exp(-drift).mean()) / 2 - _INTEGRATED))
            self.leap = min(self.leap * (0.98 if len(tried) < len(points) / 2 else 1), 1.0)
        if len(tried):
            ends = self.frame.centre + self.frame.colour(ends[tried])
            seen, residuals = density.rows(ends)
            if self.pupil and residuals is not None:
                self.pupil.add(ends, residuals)
            taken = seen - values[tried] - kinetic[tried] > -generator.exponential(size=len(tried))
            points[tried[taken]], values[tried[taken]] = ends[taken], seen[taken]
        return len(tried)

    def _fly(
        self, w: Array, leaps: int, sizes: Array, momenta: Array
    ) -> tuple[Array, Array, Array]:
        """Where the trajectories end, and their gains of kinetic and emulated potential energy."""
        first, gradient = self.energy(w, True)
        squares = sizes**2
        strides = sizes * momenta - squares / 2 * gradient
        for leap in range(leaps):
            w = w + strides
            last, gradient = self.energy(w, leap == leaps - 1)
            strides -= squares * gradient
        final = strides / sizes + sizes / 2 * gradient
        return w, (final * final - momenta * momenta).sum(axis=1) / 2, last - first
