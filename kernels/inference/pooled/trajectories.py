"""Hamiltonian trajectories under an emulator's gradient, each tested by one evaluation.

Leapfrog steps are reversible and keep volume whatever the force, so a poor emulator costs
rejections and no bias (Rasmussen 2003).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.pooled.density import Density, Trace
from daslice.kernels.learning.emulator import Emulator, Energy
from daslice.kernels.target.frame import Frame

TRAJECTORIES = "Hamiltonian trajectories on an emulator of the outputs"
_LONGEST, _MAX_LEAPS = 3.0, 40
# Where the emulator is far too low, a chain would stick. So some flights are guided by the true
# residuals, at one evaluation a leap.
_GUIDED_SHARE, _GUIDED_LEAPS = 0.25, 4
_DIVERGED = 10.0  # a change of the emulator's energy, either way, that is not worth an evaluation
_INTEGRATED = 0.8  # the acceptance that the leaps' size alone should allow


@dataclass
class Trajectories:
    frame: Frame
    energy: Energy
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
                guided = generator.random() < _GUIDED_SHARE
                calls += self.step(density, points, values, generator, guided)
            kept[:, record], kept_values[:, record] = points, values
        return Trace(kept, kept_values, calls)

    def step(
        self,
        density: Density,
        points: Array,
        values: Array,
        generator: np.random.Generator,
        guided: bool = False,
        lenience: float = 1.0,  # exact only at 1
    ) -> int:
        """Move `points` and `values` in place, and count the evaluations."""
        fly = self._guided_flight if guided else self._blind_flight
        ends, seen, kinetic, calls = fly(density, self.frame.whiten(points), generator)
        with np.errstate(invalid="ignore"):
            taken = seen - values - kinetic > -lenience * generator.exponential(size=len(points))
        points[taken], values[taken] = self._points(ends[taken]), seen[taken]
        return calls

    def _blind_flight(
        self, density: Density, w: Array, generator: np.random.Generator
    ) -> tuple[Array, Array, Array, int]:
        leaps = math.ceil(min(_LONGEST / self.leap, _MAX_LEAPS) * generator.uniform(0.5, 1))
        sizes = self.leap * generator.uniform(0.6, 1.2, (len(w), 1))
        with np.errstate(all="ignore"):
            ends, kinetic = _leapfrog(
                lambda w, strides: self.energy.gradient(w), w, leaps, sizes, generator
            )
            drift = np.abs(kinetic + self.energy.value(ends) - self.energy.value(w))
        tried = drift < _DIVERGED
        if self.pupil:
            accepted = (tried.sum() + np.exp(-drift[tried]).sum()) / (2 * len(w))
            self.leap = min(self.leap * math.exp(0.1 * (accepted - _INTEGRATED)), 1.0)
        return ends, self._evaluate(density, ends, tried)[0], kinetic, int(tried.sum())

    def _guided_flight(
        self, density: Density, w: Array, generator: np.random.Generator
    ) -> tuple[Array, Array, Array, int]:
        sizes = self.leap * 3 ** -generator.random((len(w), 1))
        flying, seen, calls = np.ones(len(w), bool), np.zeros(len(w)), 0

        def gradient(w: Array, strides: Array) -> Array:
            nonlocal seen, calls
            # A flight and its reverse have the same strides, so both are stopped or neither.
            flying[:] &= ((strides / sizes) ** 2).sum(axis=1) < 4 * w.shape[1] + 50
            seen, residuals = self._evaluate(density, w, flying)
            calls += int(flying.sum())
            found = np.full(w.shape, math.nan)
            if residuals is not None:
                found[flying] = self.energy.gradient(w[flying], residuals)
            return found

        with np.errstate(all="ignore"):
            ends, kinetic = _leapfrog(gradient, w, _GUIDED_LEAPS, sizes, generator)
        return ends, seen, kinetic, calls

    def _evaluate(self, density: Density, w: Array, wanted: Any) -> tuple[Array, Array | None]:
        """All values, which are -inf where not wanted, and the wanted residuals."""
        values = np.full(len(w), -math.inf)
        if not wanted.any():
            return values, None
        points = self._points(w[wanted])
        values[wanted], residuals = density.rows(points)
        if residuals is None or not np.isfinite(residuals).any():
            return values, None
        if self.pupil:
            self.pupil.add(points, residuals)
        return values, residuals

    def _points(self, w: Array) -> Array:
        return self.frame.centre + self.frame.colour(w)


def _leapfrog(
    gradient: Callable[[Array, Array], Array],
    w: Array,
    leaps: int,
    sizes: Array,
    generator: np.random.Generator,
) -> tuple[Array, Array]:
    """The ends, and their gains of kinetic energy. `gradient` also gets the last stride."""
    momenta, squares = generator.standard_normal(w.shape), sizes**2
    strides = sizes * momenta - squares / 2 * gradient(w, np.zeros(w.shape))
    for _ in range(leaps):
        w = w + strides
        slopes = gradient(w, strides)
        strides -= squares * slopes
    final = strides / sizes + sizes / 2 * slopes
    return w, (final * final - momenta * momenta).sum(axis=1) / 2
