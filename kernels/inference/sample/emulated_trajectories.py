"""Hamiltonian Monte Carlo (Neal 2011) on the posterior under an emulator of the outputs.

The user's likelihood has no gradient, so the force is that of its quadratic expansion in the
emulator's scores and the nuisance parameters. Under fixed Gaussian noise that is exact, and
otherwise it costs only rejections.
"""

import math
from dataclasses import dataclass

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.sample.kept import Trace, accepts
from daslice.kernels.learning.quadratic import expansion
from daslice.kernels.surrogates.density import Density
from daslice.kernels.surrogates.emulated_likelihood import EmulatedLikelihood
from daslice.kernels.target.frame import Frame

_DIFFERENCE = 0.05  # of a score or a nuisance parameter, in about its sd
_SHORTEST, _LONGEST, _MOST_LEAPS = 0.3, 2.5, 40  # the first two in sd
_SHORTEST_LEAP = 0.2  # of the usual one
_ACCEPTED = 0.8  # the share of trajectories that the leap is adapted to


@dataclass
class EmulatedTrajectories:
    likelihood: EmulatedLikelihood
    prior: Frame | None
    frame: Frame
    origin: Array  # of the expansion: the scores, and then the nuisance parameters
    slopes: Array
    curvature: Array
    leap: float
    adapts: bool = True  # its leap, and then it is not exact
    name: str = "Hamiltonian trajectories"

    @classmethod
    def about(
        cls,
        likelihood: EmulatedLikelihood,
        prior: Frame | None,
        frame: Frame,
        x: Array,
        leap: float,
    ) -> "EmulatedTrajectories":
        """`frame` is the posterior's shape, and x a typical point."""
        assert likelihood.emulator
        columns = likelihood.solver.columns
        scores = likelihood.emulator.scores(x[None, columns])[0]
        free, count = np.delete(np.arange(len(x)), columns), len(scores)
        origin, units = np.append(scores, x[free]), np.append(np.ones(count), frame.scales()[free])

        def values(steps: Array) -> Array:
            moved, points = origin + steps * units, np.tile(x, (len(steps), 1))
            points[:, free] = moved[:, count:]
            return likelihood.of_scores(moved[:, :count], points)

        found = expansion(values, len(origin), _DIFFERENCE)
        slopes, curvature = found or (0 * origin, np.eye(len(origin)))
        curvature = curvature / np.outer(units, units)
        return cls(likelihood, prior, frame, origin, slopes / units, curvature, leap)

    def move(
        self,
        density: Density,
        points: Array,
        values: Array,
        records: int,
        steps: int,
        generator: np.random.Generator,
    ) -> Trace:
        points, values = points.copy(), values.copy()
        kept = np.empty((len(points), records, points.shape[1] + 1))
        for record in range(records):
            for _ in range(steps):
                ends, costs = self._trajectory(points, generator)
                is_point = np.isfinite(costs) & np.isfinite(ends).all(axis=1)
                seen = density(np.where(is_point[:, None], ends, points))
                taken = is_point & accepts(seen - costs, values, generator.random(len(points)))
                points[taken], values[taken] = ends[taken], seen[taken]
                if self.adapts:
                    self.leap = min(self.leap * math.exp((taken.mean() - _ACCEPTED) / 2), 1.0)
            kept[:, record] = np.column_stack([points, values])
        return Trace(kept[..., :-1], kept[..., -1], len(points) * records * steps)

    def _trajectory(self, points: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        """Its ends, and the gain in kinetic energy."""
        leaps = min(math.ceil(generator.uniform(_SHORTEST, _LONGEST) / self.leap), _MOST_LEAPS)
        # Some chains take short leaps, for places where the posterior is thinner than usual.
        sizes = self.leap * _SHORTEST_LEAP ** (generator.random((len(points), 1)) ** 2)
        first = generator.standard_normal(points.shape)
        momenta, axes = first, self.frame.colour(np.eye(points.shape[1]))
        for leap in range(leaps + 1):
            share = 0.5 if leap in (0, leaps) else 1.0
            momenta = momenta + share * sizes * (self._force(points) @ axes.T)
            if leap < leaps:
                points = points + sizes * (momenta @ axes)
        return points, (momenta**2 - first**2).sum(axis=1) / 2

    def _force(self, points: Array) -> Array:
        emulator, columns = self.likelihood.emulator, self.likelihood.solver.columns
        assert emulator
        free, count = np.delete(np.arange(points.shape[1]), columns), len(emulator.basis)
        places = np.hstack([emulator.scores(points[:, columns]), points[:, free]])
        pulls, force = self.slopes - (places - self.origin) @ self.curvature, np.empty_like(points)
        force[:, columns] = emulator.gradients(points[:, columns], pulls[:, :count])
        force[:, free] = pulls[:, count:]
        if self.prior:
            whitening = self.prior.whiten_directions(np.eye(points.shape[1]))
            force -= self.prior.whiten(points) @ whitening.T
        return force
