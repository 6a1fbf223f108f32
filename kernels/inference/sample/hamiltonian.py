"""Hamiltonian trajectories under an emulator's gradient, each tested by one evaluation.

Leapfrog steps are reversible and keep volume whatever the force, so a poor emulator costs
rejections and no bias (Rasmussen 2003).
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.sample.leapfrog import Leapfrog
from daslice.kernels.inference.sample.moves import Trace
from daslice.kernels.learning.emulator import Emulator, Energy
from daslice.kernels.learning.reference import Reference
from daslice.kernels.surrogates.density import Density

TRAJECTORIES = "Hamiltonian trajectories on an emulator of the outputs"
# Long trajectories mix best, but only short ones move a chain where the emulator is far too low.
_SHORTEST, _LONGEST, _MAX_LEAPS = 0.1, 3.5, 40
# A chain leaves a plateau, or a fault of the emulator, soonest by redrawing single coordinates.
_REDRAWN_SHARE, _REDRAWN_WIDTH = 0.5, 2.2
_DIVERGED = 10.0  # a change of the emulator's energy, either way, that is not worth an evaluation
_INTEGRATED = 0.8  # the acceptance that the leaps' size alone should allow


@dataclass
class Trajectories:
    """A `Move` by Hamiltonian trajectories, between redraws of single coordinates."""

    coordinates: Reference  # whose frame has a full matrix
    energy: Energy
    leap: float
    trainee: Emulator | None = None  # if given, it sees every evaluation, and `leap` adapts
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
                step = self._redraw if generator.random() < _REDRAWN_SHARE else self.follow
                calls += step(density, points, values, generator)
            kept[:, record], kept_values[:, record] = points, values
        return Trace(kept, kept_values, calls)

    def follow(
        self,
        density: Density,
        points: Array,
        values: Array,
        generator: np.random.Generator,
        lenience: float = 1.0,  # exact only at 1
    ) -> int:
        """Move `points` and `values` in place, and count the evaluations."""
        length = _SHORTEST * (_LONGEST / _SHORTEST) ** generator.random() ** 0.5
        leaps = min(math.ceil(length / self.leap), _MAX_LEAPS)
        sizes = min(length / leaps, self.leap) * generator.uniform(0.7, 1.1, len(points))
        momenta = generator.standard_normal(points.shape)
        ends, costs, drifts = self._leapfrog.integrate(points, momenta, sizes, leaps)
        tried = np.abs(drifts) < _DIVERGED
        if self.trainee and leaps > 2:
            accepted = (tried.sum() + np.exp(-np.abs(drifts[tried])).sum()) / (2 * len(points))
            self.leap = min(self.leap * math.exp(0.1 * (accepted - _INTEGRATED)), 1.0)
        seen = self._evaluate(density, ends, tried)
        with np.errstate(invalid="ignore"):
            taken = seen - values - costs > -lenience * generator.exponential(size=len(points))
        points[taken], values[taken] = ends[taken], seen[taken]
        return int(tried.sum())

    @functools.cached_property
    def _leapfrog(self) -> Leapfrog:
        return Leapfrog(self.coordinates, self.energy)

    @functools.cached_property
    def _scales(self) -> Array:
        return self.coordinates.frame.scales()

    def _redraw(
        self, density: Density, points: Array, values: Array, generator: np.random.Generator
    ) -> int:
        """A Metropolis step in one coordinate, which is likelier to be one that is far out."""
        centre, scales = self.coordinates.frame.centre, self._scales
        marginals, rows = self._leapfrog.marginals, np.arange(len(points))
        z = np.array([marginals.forward(points)] * 2)
        odds = _odds((z[0] - centre) / scales)
        axes = (odds / generator.exponential(size=odds.shape)).argmax(axis=1)
        old = (z[0, rows, axes] - centre[axes]) / scales[axes]
        new = _REDRAWN_WIDTH * generator.standard_normal(len(points))
        z[1, rows, axes] = centre[axes] + scales[axes] * new
        (_, ends), slopes, _ = marginals.derivatives(z)
        seen, (before, after) = self._evaluate(density, ends, rows >= 0), slopes[:, rows, axes]
        total, chosen, back = odds.sum(axis=1), odds[rows, axes], _odds(new)
        gains = seen - values + (new**2 - old**2) / (2 * _REDRAWN_WIDTH**2)
        gains += np.log(after / before * back / chosen * total / (total - chosen + back))
        taken = gains > -generator.exponential(size=len(points))
        points[taken], values[taken] = ends[taken], seen[taken]
        return len(points)

    def _evaluate(self, density: Density, points: Array, wanted: Any) -> Array:
        """The values, which are -inf where not wanted."""
        values = np.full(len(points), -math.inf)
        if wanted.any():
            values[wanted], residuals = density.evaluate(points[wanted])
            if self.trainee and residuals is not None and np.isfinite(residuals).any():
                self.trainee.add(points[wanted], residuals)
        return values


def _odds(standardised: Array) -> Array:
    squares = standardised * standardised
    return 1 + np.minimum(squares * squares / 4, 30)
