"""Delayed acceptance with independent draws from the learnt approximation.

Such a draw is where an endless subchain would end. It does not depend on the chain's state, so all
exact evaluations of a stretch can run at once.
"""

from collections.abc import Callable

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.approximation import Approximation
from daslice.kernels.inference.evidence import Evidence, log_mean
from daslice.kernels.inference.kept import accepts
from daslice.kernels.inference.ratios import misses_a_tail


class IndependentChains:
    def __init__(
        self,
        approximation: Approximation,
        surface: Callable[[Array], Array],
        starts: tuple[Array, Array],
        seed: np.random.SeedSequence,
    ) -> None:
        """`starts` are a point for each chain, and the log-posterior there."""
        self._approximation, self._surface = approximation, surface
        self._states, values = starts
        self._state_ratios = values - approximation.log_density(self._states)
        self._proposals, self._uniforms = map(np.random.default_rng, seed.spawn(2))
        self.points = self._states[:0]  # all that were proposed, and their log-posterior
        self.values = self.log_ratios = np.empty(0)
        # Drawn ahead in whole blocks, so that how the steps are split changes no draw.
        self._ahead = np.empty((0, self._states.shape[1] + 2))
        modes = len(approximation.components)
        self.method = "Delayed acceptance of independent draws from a learnt approximation" + (
            f" with {modes} modes." if modes > 1 else "."
        )

    def advance(self, steps: int) -> Array:
        chains, dim = self._states.shape
        count = chains * steps
        while len(self._ahead) < count:
            points, values = self._approximation.draw_block(self._proposals)
            block = np.column_stack([points, values, self._uniforms.random(len(points))])
            self._ahead = np.concatenate([self._ahead, block])
        points, approximate, uniforms = np.split(self._ahead[:count], [dim, dim + 1], axis=1)
        values = self._surface(points)
        log_ratios, self._ahead = values - approximate[:, 0], self._ahead[count:]
        self.points = np.concatenate([self.points, points])
        self.values = np.concatenate([self.values, values])
        self.log_ratios = np.concatenate([self.log_ratios, log_ratios])
        trace = np.empty((chains, steps, dim))
        for step in range(steps):
            own = slice(step * chains, (step + 1) * chains)
            moves = accepts(log_ratios[own], self._state_ratios, uniforms[own, 0])
            self._states = trace[:, step] = np.where(moves[:, None], points[own], self._states)
            self._state_ratios = np.where(moves, log_ratios[own], self._state_ratios)
        return trace

    def evidence(self) -> Evidence:
        return log_mean(self.log_ratios[None]).times(self._approximation.log_integral())

    def doubts(self) -> list[str]:
        if not misses_a_tail(self.log_ratios):
            return []
        return [
            "The posterior is far above its learnt approximation in places, so a tail or a mode "
            "is being missed, and the spread and the evidence may be too small."
        ]
