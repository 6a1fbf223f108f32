"""Teach an emulator with many rough chains, which roam wider than the posterior.

Exact chains alone teach it badly: they never go where it wrongly expects little, and such a place
holds for long the chain that does get there.
"""

import math

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.oracle import Evaluations
from daslice.kernels.inference.pooled.density import Density
from daslice.kernels.inference.pooled.reference import Reference
from daslice.kernels.inference.pooled.trajectories import Trajectories
from daslice.kernels.learning.emulator import Emulator
from daslice.kernels.learning.margins import Margins, fit_margins
from daslice.kernels.target.frame import Frame

_SCOUTS = 64
_CALLS_A_STEP = 12  # of training
_POWER = 0.75  # of the likelihood
_LENIENCE = 3.0
_REACH = 6.0  # of a probe along one coordinate, in its sd
_LESSONS_BEFORE_MARGINS = 2
# The first states span too little of the posterior to show which outputs vary, and by how much.
_LESSONS_BEFORE_RESTART = 3


class Scouts:
    def __init__(self, emulator: Emulator, states: Array, generator: np.random.Generator) -> None:
        self.emulator, self._states, self._generator = emulator, states, generator
        self._points = states[generator.integers(len(states), size=_SCOUTS)]
        self._coordinates, self.leap = _fit(states, None), 0.3 * states.shape[1] ** -0.25
        self.lessons = 0
        self.emulator.train(100)

    def trajectories(self, density: Density, power: float = 1.0) -> Trajectories:
        misfit = density.misfit
        assert misfit
        energy = self.emulator.energy(density.prior, lambda r: power**0.5 * misfit(r))
        return Trajectories(self._coordinates, energy, self.leap)

    def teach(self, density: Density, calls: int) -> None:
        """Gather about so many examples, refit the frame, and train."""
        generator, points, wider = self._generator, self._points, _tempered(density)
        mover, values, seen = self.trajectories(density, _POWER), wider.rows(points).values, []
        if self.lessons == _LESSONS_BEFORE_RESTART:
            self.emulator = new_emulator(density, self._states, generator) or self.emulator
        mover.pupil = self.emulator
        scouts, scales = np.arange(_SCOUTS), self._states.std(axis=0)
        for step in range(math.ceil(calls / _SCOUTS / 1.5)):
            mover.fly(wider, points, values, generator, lenience=_LENIENCE)
            seen.append(points.copy())
            if step % 2:
                probes, axes = points.copy(), generator.integers(len(scales), size=_SCOUTS)
                probes[scouts, axes] += _REACH * scales[axes] * generator.standard_normal(_SCOUTS)
                found, residuals = wider.rows(probes)
                if residuals is not None and np.isfinite(residuals).any():
                    self.emulator.add(probes, residuals)
                taken = found > values - generator.exponential(size=_SCOUTS)
                points[taken], values[taken] = probes[taken], found[taken]
        recent = np.stack(seen[len(seen) // 3 :: 1 + len(seen) // 150], axis=1)
        self._states = states = recent.reshape(-1, len(scales))
        margins = fit_margins(states) if self.lessons >= _LESSONS_BEFORE_MARGINS else None
        self._coordinates, self.leap = _fit(states, margins), mover.leap
        self.emulator.train(int(np.clip(calls / _CALLS_A_STEP, 150, 3000)))
        self.lessons += 1


def new_emulator(
    density: Density, states: Array, generator: np.random.Generator
) -> Emulator | None:
    """None if the residuals at these states are hidden, or too few."""
    dim = states.shape[1]
    states = states[:: -(-len(states) // max(500, 8 * dim))]
    if density.rows(states[:1]).residuals is None:
        return None
    residuals = density.rows(states).residuals
    assert residuals is not None
    usable = np.isfinite(residuals).all(axis=1)
    if usable.sum() <= dim or not np.ptp(states[usable], axis=0).all():
        return None
    return Emulator(states[usable], residuals[usable], generator)


def _fit(states: Array, margins: Margins | None) -> Reference:
    """The states' own covariance, with a little more in directions that they have not explored."""
    z = states if margins is None else margins.forward(states)
    scales = z.std(axis=0)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(z.T)))
    roots = np.sqrt(np.maximum(variances, 0) + 0.02 * max(np.median(variances), 1e-12))
    frame = Frame(z.mean(axis=0), scales[:, None] * axes * roots, (axes / roots).T / scales)
    return Reference(frame, math.inf, margins)


def _tempered(density: Density) -> Density:
    misfit = density.misfit
    assert misfit

    def rows(points: Array) -> Evaluations:
        values, residuals = density.rows(points)
        if residuals is None or not np.isfinite(residuals).any():
            return Evaluations(values, None)
        with np.errstate(all="ignore"):
            values = values + (1 - _POWER) / 2 * (misfit(residuals) ** 2).sum(axis=1)
        return Evaluations(np.where(np.isfinite(values), values, -math.inf), residuals)

    return Density(lambda x: float(rows(x[None]).values[0]), rows, density.prior)
