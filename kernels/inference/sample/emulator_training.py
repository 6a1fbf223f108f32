"""Train an emulator in rounds, on many rough chains that roam wider than the posterior.

Exact chains alone train it badly: they never go where it wrongly expects little, and such a place
holds for long the chain that does get there. So these sample a tempered posterior, with a lenient
test, as in the exploratory phase of Rasmussen (2003).
"""

import math
from dataclasses import dataclass

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.sample.hamiltonian import Trajectories
from daslice.kernels.inference.sample.moves import Trace
from daslice.kernels.learning.emulator import Emulator
from daslice.kernels.learning.marginal_maps import MarginalMaps, fit_marginal_maps
from daslice.kernels.learning.reference import Reference
from daslice.kernels.surrogates.density import Changed, Density, Values
from daslice.kernels.target.frame import Frame

_CHAINS = 64  # enough to keep the network's products efficient
_CALLS_A_STEP = 12  # of training
_POWER = 0.75  # of the likelihood: a lower one trains on more that does not matter
_LENIENCE = 3.0  # lets the chains pass where the emulator is still poor
_REACH = 6.0  # of a probe along one coordinate, in its sd
_ROUNDS_BEFORE_MAPS = 2
# The first states span too little of the posterior to show which outputs vary, and by how much.
_ROUNDS_BEFORE_RESTART = 3


@dataclass
class EmulatorTraining:
    """The network whose gradient guides trajectories, and the rough chains that it learns from."""

    emulator: Emulator
    states: Array
    points: Array  # of the rough chains
    coordinates: Reference
    leap: float
    rounds: int = 0

    @classmethod
    def of(
        cls, emulator: Emulator, states: Array, generator: np.random.Generator
    ) -> "EmulatorTraining":
        points = states[generator.integers(len(states), size=_CHAINS)]
        emulator.train(100, generator)
        return cls(emulator, states, points, _fit(states, None), 0.3 * states.shape[1] ** -0.25)

    def trajectories(self, density: Density, power: float = 1.0) -> Trajectories:
        misfit = density.misfit
        assert misfit
        energy = self.emulator.energy(density.prior, lambda r: power**0.5 * misfit(r))
        return Trajectories(self.coordinates, energy, self.leap)

    def follow(
        self,
        density: Density,
        points: Array,
        values: Array,
        records: int,
        steps: int,
        generator: np.random.Generator,
    ) -> Trace:
        """Trajectories whose evaluations the emulator learns from, and whose leap adapts."""
        trajectories = self.trajectories(density)
        trajectories.trainee = self.emulator
        trace = trajectories.move(density, points, values, records, steps, generator)
        self.leap = trajectories.leap
        return trace

    def advance(self, density: Density, calls: int, generator: np.random.Generator) -> None:
        """Gather about so many examples, refit the frame, and train."""
        points, wider = self.points, _Tempered(density)
        mover, values, seen = self.trajectories(density, _POWER), wider.evaluate(points).values, []
        if self.rounds == _ROUNDS_BEFORE_RESTART:
            self.emulator = new_emulator(density, self.states, generator) or self.emulator
        mover.trainee = self.emulator
        rows, scales = np.arange(_CHAINS), self.states.std(axis=0)
        for step in range(math.ceil(calls / _CHAINS / 1.5)):
            mover.follow(wider, points, values, generator, lenience=_LENIENCE)
            seen.append(points.copy())
            if step % 2:
                probes, axes = points.copy(), generator.integers(len(scales), size=_CHAINS)
                probes[rows, axes] += _REACH * scales[axes] * generator.standard_normal(_CHAINS)
                found, residuals = wider.evaluate(probes)
                if residuals is not None and np.isfinite(residuals).any():
                    self.emulator.add(probes, residuals)
                taken = found > values - generator.exponential(size=_CHAINS)
                points[taken], values[taken] = probes[taken], found[taken]
        recent = np.stack(seen[len(seen) // 3 :: 1 + len(seen) // 150], axis=1)
        self.states = states = recent.reshape(-1, len(scales))
        marginals = fit_marginal_maps(states) if self.rounds >= _ROUNDS_BEFORE_MAPS else None
        self.coordinates, self.leap = _fit(states, marginals), mover.leap
        self.emulator.train(int(np.clip(calls / _CALLS_A_STEP, 150, 3000)), generator)
        self.rounds += 1


def new_emulator(
    density: Density, states: Array, generator: np.random.Generator
) -> Emulator | None:
    """None if the residuals at these states are hidden, or too few."""
    dim = states.shape[1]
    states = states[:: -(-len(states) // max(500, 8 * dim))]
    residuals = density.evaluate(states).residuals
    if residuals is None:
        return None
    usable = np.isfinite(residuals).all(axis=1)
    if usable.sum() <= dim or not np.ptp(states[usable], axis=0).all():
        return None
    return Emulator.of(states[usable], residuals[usable], generator)


def _fit(states: Array, marginals: MarginalMaps | None) -> Reference:
    """The states' own covariance, with a little more in directions that they have not explored."""
    z = states if marginals is None else marginals.forward(states)
    scales = z.std(axis=0)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(z.T)))
    roots = np.sqrt(np.maximum(variances, 0) + 0.02 * max(np.median(variances), 1e-12))
    frame = Frame(z.mean(axis=0), scales[:, None] * axes * roots, (axes / roots).T / scales)
    return Reference(frame, math.inf, marginals)


@dataclass(frozen=True)
class _Tempered(Changed):
    base: Density

    def evaluate(self, points: Array) -> Values:
        values, residuals = self.base.evaluate(points)
        if residuals is None or self.misfit is None or not np.isfinite(residuals).any():
            return Values(values)
        with np.errstate(all="ignore"):
            values = values + (1 - _POWER) / 2 * (self.misfit(residuals) ** 2).sum(axis=1)
        return Values(np.where(np.isfinite(values), values, -math.inf), residuals)
