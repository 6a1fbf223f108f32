"""Adam (Kingma and Ba 2015), in the eigenvectors of a matrix's gradients (Vyas et al. 2024).

A layer's inputs are strongly correlated, and plain Adam takes several times the steps to fit it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from daslice.kernels.learning.network import Network

BATCH = 256  # examples a step: enough to hide NumPy's overhead
_RATE, _RAMP = 0.015, 50  # a higher rate or a shorter ramp to it can diverge
_MEMORY, _LONG_MEMORY = 0.9, 0.99
_STEPS_A_LOOK, _STEPS_A_TURN = 4, 64


def train(network: Network, gradients: Callable[[], Network], steps: int) -> None:
    """Change `network` in place, at a rate that falls to 0."""
    *curves, first, second = network
    optimisers = [*map(Adam, curves), Adam(first, inputs=0), Adam(second, inputs=1)]
    for step in range(steps):
        rate = _RATE * min(1, (step + 1) / _RAMP) * (1 - step / steps)
        for optimiser, slope in zip(optimisers, gradients(), strict=True):
            optimiser.step(slope, rate)


class Adam:
    """The optimiser's state for one array of weights."""

    def __init__(self, weights: Any, inputs: int | None = None) -> None:
        """It changes `weights` in place. For a matrix, `inputs` is the axis of a layer's inputs."""
        self._weights, self._steps = weights, 0
        self._mean, self._square = np.zeros_like(weights), np.zeros_like(weights)
        self._inputs = inputs
        self._axes = np.eye(weights.shape[inputs or 0], dtype=weights.dtype)
        self._moments: Any = 0.0

    def step(self, slope: Any, rate: float) -> None:
        if self._inputs is not None:
            self._follow(slope.T if self._inputs else slope)
            slope = self._turned(self._axes.T, slope)
        self._steps += 1
        self._mean *= _MEMORY
        self._mean += slope
        self._square *= _LONG_MEMORY
        self._square += slope * slope + 1e-12
        change = self._mean / np.sqrt(self._square)
        change *= rate * (1 - _LONG_MEMORY**self._steps) ** 0.5
        self._weights -= change if self._inputs is None else self._turned(self._axes, change)

    def _turned(self, turn: Any, matrix: Any) -> Any:
        return matrix @ turn.T if self._inputs else turn @ matrix

    def _follow(self, slope: Any) -> None:
        steps = self._steps
        if steps % _STEPS_A_LOOK == 0:
            self._moments = 0.95 * self._moments + slope @ slope.T
        if steps % _STEPS_A_TURN == 0 or steps in (8, 24):
            axes = np.linalg.eigh(self._moments)[1]
            turn = axes.T @ self._axes
            self._axes, self._mean = axes, self._turned(turn, self._mean)
            self._square = self._turned(turn**2, self._square)
