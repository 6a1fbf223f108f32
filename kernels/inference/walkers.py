"""Short Metropolis steps on the posterior itself, while the fit is too poor to propose far.

A fit learns little from points that miss a thin ridge. These stay on it, and spread along it.
"""

import math
from collections.abc import Callable

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.kept import accepts
from daslice.kernels.learning.bends import Bends

COUNT = 16
_ACCEPTANCE = 0.35


class Walkers:
    def __init__(self, points: Array, values: Array) -> None:
        self._points, self._values, self._angle = points.copy(), values.copy(), 0.4
        self.states = points[:0]

    def walk(
        self,
        bends: Bends,
        surface: Callable[[Array], Array],
        steps: int,
        generator: np.random.Generator,
    ) -> tuple[Array, Array]:
        """Crank-Nicolson steps in the straightened coordinates. Returns all that was evaluated."""
        seen, states = [], [self.states]
        for _ in range(steps):
            r, log_jacobian = bends.straighten(self._points)
            noise = generator.standard_normal(r.shape)
            aims = math.cos(self._angle) * r + math.sin(self._angle) * noise
            proposals = bends.bend(aims)
            proposals = np.where(np.isfinite(proposals), proposals, self._points)
            values, (new, new_jacobian) = surface(proposals), bends.straighten(proposals)
            moves = accepts(
                values - new_jacobian + (new**2).sum(axis=1) / 2,
                self._values - log_jacobian + (r**2).sum(axis=1) / 2,
                generator.random(len(r)),
            )
            moves &= np.isclose(new, aims, atol=1e-3).all(axis=1)  # far out, a map saturates
            self._points[moves], self._values[moves] = proposals[moves], values[moves]
            self._angle = min(self._angle * math.exp(moves.mean() - _ACCEPTANCE), math.pi / 2)
            seen.append((proposals, values))
            states.append(self._points.copy())
        self.states = np.concatenate(states)[-4000:]
        points, values = map(np.concatenate, zip(*seen, strict=True))
        return points, values
