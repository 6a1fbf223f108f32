"""A network that learns the principal components of a model's residuals, for their gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.learning.network import SINGLE, Network
from daslice.kernels.learning.optimiser import BATCH, train
from daslice.kernels.target.frame import Frame

_MAX_COMPONENTS, _NEGLIGIBLE = 128, 0.3  # the variance, summed over outputs, that is left out
_MAX_EXAMPLES = 80_000
_FARTHEST = 1000.0  # of an example, in sd. Beyond, gradients could overflow


class Energy(NamedTuple):
    """Minus the emulated log-posterior, which later training does not change.

    It is half of |network((x - centre) / scales)|² + (x - mean)ᵀ precision (x - mean).
    """

    network: Network
    centre: Array
    scales: Array
    mean: Array
    precision: Array


@dataclass
class Emulator:
    """A prediction of a model's residuals, and the examples that it is trained on."""

    inputs: Frame
    centre: Array  # of the residuals
    basis: Array  # their principal components, a row each
    network: Network
    examples: list[Any]

    @classmethod
    def of(cls, points: Array, residuals: Array, generator: np.random.Generator) -> "Emulator":
        """The examples, a row each, should be spread over the posterior."""
        inputs = Frame.diagonal(points.mean(axis=0), 1.5 * points.std(axis=0))
        centre = residuals.mean(axis=0)
        basis = _components(residuals[:: -(-len(residuals) // 500)], centre)
        linear = np.linalg.lstsq(inputs.whiten(points), (residuals - centre) @ basis.T, rcond=None)
        hidden = int(np.clip(4 * points.shape[1], 64, 256))
        new = cls(inputs, centre, basis, Network.starting(linear[0].T, hidden, generator), [])
        new.add(points, residuals)
        return new

    def add(self, points: Array, residuals: Array) -> None:
        with np.errstate(all="ignore"):
            scores = (residuals - self.centre) @ self.basis.T
            # Points far below the bulk need only be known to be so.
            weights = (1 + (scores**2).sum(axis=1) / (3 * len(self.basis) + 20)) ** -2.0
            rows = np.column_stack([self.inputs.whiten(points), scores, weights]).astype(SINGLE)
        self.examples.append(rows[(np.abs(rows) < _FARTHEST).all(axis=1) & (weights > 1e-6)])

    def train(self, steps: int, generator: np.random.Generator) -> None:
        """Old examples are dropped."""
        examples = np.concatenate(self.examples)[-_MAX_EXAMPLES:]
        self.examples = [examples[len(examples) // 8 :]]
        layers = self.network.layers(BATCH)

        def gradients() -> Network:
            batch = examples[generator.integers(len(examples), size=BATCH)]
            return self.network.gradients(*self._unpack(batch), layers)

        train(self.network, gradients, steps)

    def energy(self, prior: Frame | None, misfit: Callable[[Array], Array]) -> Energy:
        """`misfit` is the affine map of the residuals whose squares make up the likelihood."""
        dim, at_centre = len(self.inputs.centre), misfit(self.centre)
        directions, mixing = np.linalg.qr((misfit(self.centre + self.basis) - at_centre).T)
        second = mixing @ self.network.second
        second[:, dim] += at_centre @ directions
        whitening = prior.whiten_directions(np.eye(dim)) if prior else np.zeros((dim, dim))
        return Energy(
            Network.of(*self.network._replace(second=second)),
            self.inputs.centre,
            self.inputs.factor,
            np.array((prior or self.inputs).centre, np.float64),
            whitening @ whitening.T,
        )

    def _unpack(self, examples: Any) -> tuple[Any, Any, Any]:
        dim = len(self.inputs.centre)
        return examples[:, :dim], examples[:, dim:-1], examples[:, -1:]


def _components(residuals: Array, centre: Array) -> Array:
    """Orthonormal rows that span the residuals' variation, and their mean."""
    _, values, basis = np.linalg.svd(residuals - centre, full_matrices=False)
    left_out = np.cumsum(values[::-1] ** 2)[::-1] / len(residuals)
    count = int(np.clip((left_out > _NEGLIGIBLE).sum(), 1, _MAX_COMPONENTS))
    return np.linalg.qr(np.vstack([basis[:count], centre]).T)[0].T
