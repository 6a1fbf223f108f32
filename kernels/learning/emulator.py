"""A network that learns the principal components of a model's residuals, for their gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.learning.network import SINGLE, Network
from daslice.kernels.learning.optimiser import Adam
from daslice.kernels.target.frame import Frame

_MAX_COMPONENTS, _NEGLIGIBLE = 128, 0.3  # the variance, summed over outputs, that is left out
_MAX_EXAMPLES = 80_000
_FARTHEST = 1000.0  # of an example, in sd. Beyond, gradients could overflow
_BATCH, _RATE = 256, 0.015


class Energy(NamedTuple):
    """Minus the emulated log-posterior, which later training does not change.

    It is half of |network((x - centre) / scales)|² + (x - mean)ᵀ precision (x - mean).
    """

    network: Network
    centre: Array
    scales: Array
    mean: Array
    precision: Array


class Emulator:
    def __init__(self, points: Array, residuals: Array, generator: np.random.Generator) -> None:
        """The examples, a row each, should be spread over the posterior."""
        dim, self._generator = points.shape[1], generator
        self._inputs = Frame.diagonal(points.mean(axis=0), 1.5 * points.std(axis=0))
        self._centre = residuals.mean(axis=0)
        self._basis = _components(residuals[:: -(-len(residuals) // 500)], self._centre)
        self._examples: list[Any] = []
        self.add(points, residuals)
        inputs, scores, _ = self._unpack(self._examples[0])
        hidden = int(np.clip(4 * dim, 64, 256))
        linear = np.linalg.lstsq(inputs, scores, rcond=None)[0]
        first = generator.normal(0, 0.7 / dim**0.5, (dim, hidden))
        self._network = Network.of(
            np.zeros(dim),
            np.full(dim, 0.5),
            np.zeros(dim),
            np.vstack([first, generator.normal(0, 0.5, hidden)]),
            np.pad(linear.T, ((0, 0), (0, 1 + hidden))),
        )

    def add(self, points: Array, residuals: Array) -> None:
        with np.errstate(all="ignore"):
            scores = (residuals - self._centre) @ self._basis.T
            # Points far below the bulk need only be known to be so.
            weights = (1 + (scores**2).sum(axis=1) / (3 * len(self._basis) + 20)) ** -2.0
            rows = np.column_stack([self._inputs.whiten(points), scores, weights]).astype(SINGLE)
        self._examples.append(rows[(np.abs(rows) < _FARTHEST).all(axis=1) & (weights > 1e-6)])

    def train(self, steps: int) -> None:
        """At a rate that falls to 0. Old examples are dropped."""
        examples = np.concatenate(self._examples)[-_MAX_EXAMPLES:]
        self._examples = [examples[len(examples) // 8 :]]
        *curves, first, second = self._network
        optimisers = [*map(Adam, curves), Adam(first, inputs=0), Adam(second, inputs=1)]
        layers = self._network.layers(_BATCH)
        for step, rows in enumerate(self._generator.integers(len(examples), size=(steps, _BATCH))):
            gradients = self._network.gradients(*self._unpack(examples[rows]), layers)
            rate = _RATE * min(1, (step + 1) / 50) * (1 - step / steps)
            for optimiser, slope in zip(optimisers, gradients, strict=True):
                optimiser.step(slope, rate)

    def energy(self, prior: Frame | None, misfit: Callable[[Array], Array]) -> Energy:
        """`misfit` is the affine map of the residuals whose squares make up the likelihood."""
        dim, at_centre = len(self._inputs.centre), misfit(self._centre)
        directions, mixing = np.linalg.qr((misfit(self._centre + self._basis) - at_centre).T)
        second = mixing @ self._network.second
        second[:, dim] += at_centre @ directions
        whitening = prior.whiten_directions(np.eye(dim)) if prior else np.zeros((dim, dim))
        return Energy(
            Network.of(*self._network._replace(second=second)),
            self._inputs.centre,
            self._inputs.factor,
            np.array((prior or self._inputs).centre, np.float64),
            whitening @ whitening.T,
        )

    def _unpack(self, examples: Any) -> tuple[Any, Any, Any]:
        dim = len(self._inputs.centre)
        return examples[:, :dim], examples[:, dim:-1], examples[:, -1:]


def _components(residuals: Array, centre: Array) -> Array:
    """Orthonormal rows that span the residuals' variation, and their mean."""
    _, values, basis = np.linalg.svd(residuals - centre, full_matrices=False)
    left_out = np.cumsum(values[::-1] ** 2)[::-1] / len(residuals)
    count = int(np.clip((left_out > _NEGLIGIBLE).sum(), 1, _MAX_COMPONENTS))
    return np.linalg.qr(np.vstack([basis[:count], centre]).T)[0].T
