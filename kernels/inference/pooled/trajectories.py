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
from daslice.kernels.inference.pooled.reference import Reference
from daslice.kernels.learning.emulator import Emulator, Energy

TRAJECTORIES = "Hamiltonian trajectories on an emulator of the outputs"
_LONGEST, _MAX_LEAPS = 3.0, 40
# Where the emulator is far too low, a chain would stick. So some flights are guided by the true
# residuals, at one evaluation a leap.
_GUIDED_SHARE, _GUIDED_LEAPS = 0.12, 4
# Flights are slow to cross a plateau in one coordinate, so most steps redraw one, from a wide law.
_REDRAWN_SHARE, _REDRAWN_WIDTH = 0.6, 1.7
_DIVERGED = 10.0  # a change of the emulator's energy, either way, that is not worth an evaluation
_INTEGRATED = 0.8  # the acceptance that the leaps' size alone should allow


@dataclass
class Trajectories:
    coordinates: Reference  # whose frame has a full matrix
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
                if generator.random() < _REDRAWN_SHARE:
                    calls += self._redraw(density, points, values, generator)
                else:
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
        with np.errstate(all="ignore"):
            ends, seen, costs, calls = fly(density, points, generator)
            taken = seen - values - costs > -lenience * generator.exponential(size=len(points))
        points[taken], values[taken] = ends[taken], seen[taken]
        return calls

    def _redraw(
        self, density: Density, points: Array, values: Array, generator: np.random.Generator
    ) -> int:
        """A Metropolis step in one coordinate, which is likelier to be one that is far out."""
        frame, margins, rows = (
            self.coordinates.frame,
            self.coordinates.margins,
            np.arange(len(points)),
        )
        z, before = self.coordinates.straighten(points)
        scales = frame.scales()
        old = (z - frame.centre) / scales
        odds, new = 1 + np.minimum(old**2, 9), old.copy()
        axes = (odds / generator.exponential(size=odds.shape)).argmax(axis=1)
        new[rows, axes] = _REDRAWN_WIDTH * generator.standard_normal(len(points))
        back, z = 1 + np.minimum(new**2, 9), frame.centre + scales * new
        ends, after = (margins.inverse(z), margins.log_jacobian(z)) if margins else (z, 0.0)
        seen = self._evaluate(density, ends, rows >= 0)[0]
        gains = seen + after - values - before + (new**2 - old**2).sum(1) / (2 * _REDRAWN_WIDTH**2)
        gains += np.log(back[rows, axes] * odds.sum(axis=1) / (odds[rows, axes] * back.sum(axis=1)))
        taken = gains > -generator.exponential(size=len(points))
        points[taken], values[taken] = ends[taken], seen[taken]
        return len(points)

    def _blind_flight(
        self, density: Density, points: Array, generator: np.random.Generator
    ) -> tuple[Array, Array, Array, int]:
        leaps = math.ceil(min(_LONGEST / self.leap, _MAX_LEAPS) * generator.uniform(0.5, 1))
        sizes = self.leap * generator.uniform(0.6, 1.2, (len(points), 1))
        ends, costs = self._leapfrog(
            lambda x, strides: self.energy.gradient(x), points, leaps, sizes, generator
        )
        drift = np.abs(costs + self.energy.value(ends) - self.energy.value(points))
        tried = drift < _DIVERGED
        if self.pupil:
            accepted = (tried.sum() + np.exp(-drift[tried]).sum()) / (2 * len(points))
            self.leap = min(self.leap * math.exp(0.1 * (accepted - _INTEGRATED)), 1.0)
        return ends, self._evaluate(density, ends, tried)[0], costs, int(tried.sum())

    def _guided_flight(
        self, density: Density, points: Array, generator: np.random.Generator
    ) -> tuple[Array, Array, Array, int]:
        sizes = self.leap * 3 ** -generator.random((len(points), 1))
        flying, seen, calls = np.ones(len(points), bool), np.zeros(len(points)), 0

        def gradient(x: Array, strides: Array) -> Array:
            nonlocal seen, calls
            # A flight and its reverse have the same strides, so both are stopped or neither.
            flying[:] &= ((strides / sizes) ** 2).sum(axis=1) < 4 * x.shape[1] + 50
            seen, residuals = self._evaluate(density, x, flying)
            calls += int(flying.sum())
            found = np.full(x.shape, math.nan)
            if residuals is not None:
                found[flying] = self.energy.gradient(x[flying], residuals)
            return found

        ends, costs = self._leapfrog(gradient, points, _GUIDED_LEAPS, sizes, generator)
        return ends, seen, costs, calls

    def _evaluate(self, density: Density, points: Array, wanted: Any) -> tuple[Array, Array | None]:
        """All values, which are -inf where not wanted, and the wanted residuals."""
        values = np.full(len(points), -math.inf)
        if not wanted.any():
            return values, None
        values[wanted], residuals = density.rows(points[wanted])
        if residuals is None or not np.isfinite(residuals).any():
            return values, None
        if self.pupil:
            self.pupil.add(points[wanted], residuals)
        return values, residuals

    def _leapfrog(
        self,
        gradient: Callable[[Array, Array], Array],
        points: Array,
        leaps: int,
        sizes: Array,
        generator: np.random.Generator,
    ) -> tuple[Array, Array]:
        """The ends, and their gains in kinetic energy less those in the log-Jacobian.

        `gradient` is that of the energy by x. It is also told the last, whitened stride.
        """
        margins, factor = self.coordinates.margins, self.coordinates.frame.factor

        def look(z: Array, strides: Array) -> tuple[Array, Any, Array]:
            if margins is None:
                return z, np.ones(z.shape), gradient(z, strides).dot(factor)
            x, slopes, bends = margins.derivatives(z)
            return x, slopes, (gradient(x, strides) * slopes - bends / slopes).dot(factor)

        z = points if margins is None else margins.forward(points)
        momenta, squares = generator.standard_normal(z.shape), sizes**2
        _, before, pull = look(z, np.zeros(z.shape))
        strides = sizes * momenta - squares / 2 * pull
        for _ in range(leaps):
            z = z + strides.dot(factor.T)
            ends, after, pull = look(z, strides)
            strides -= squares * pull
        final = strides / sizes + sizes / 2 * pull
        return ends, ((final * final - momenta * momenta) / 2 - np.log(after / before)).sum(axis=1)
