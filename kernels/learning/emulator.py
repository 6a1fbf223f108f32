"""A small neural network for a model's outputs, whose use is its gradient.

It bends each input, since outputs often level off in a parameter, and then has a linear part and
one hidden layer. It predicts the residuals' principal components. Single precision halves its
cost, and is far finer than its error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.target.frame import Frame

_SINGLE = np.float32
_MAX_COMPONENTS, _NEGLIGIBLE = 128, 0.05  # the variance, summed over outputs, that is left out
_MAX_EXAMPLES = 80_000
_BATCH, _RATE = 128, 0.01


class _Network(NamedTuple):
    knees: Any
    bends: Any
    first: Any  # to the hidden units, then straight to the outputs
    bias: Any
    second: Any

    def forward(self, inputs: Any) -> tuple[Any, tuple[Any, ...]]:
        """The outputs, and what their derivatives need. A hidden unit is a smooth ramp."""
        offsets = inputs - self.knees
        arcs = np.sqrt(offsets * offsets + 1)
        bent = inputs + self.bends * arcs
        sums = bent.dot(self.first)
        sums += self.bias
        hidden = sums[:, : len(self.second)].copy()
        roots = np.sqrt(hidden * hidden + 1)
        hidden += roots
        outputs = hidden.dot(self.second)
        outputs += sums[:, len(self.second) :]
        return outputs, (offsets / arcs, arcs, bent, hidden, hidden / roots)

    def backward(self, by_outputs: Any, slopes: Any) -> tuple[Any, Any]:
        """Derivatives by the first layer's sums, and by the bent inputs."""
        by_sums = np.concatenate([by_outputs.dot(self.second.T) * slopes, by_outputs], axis=1)
        return by_sums, by_sums.dot(self.first.T)

    def gradients(self, inputs: Any, wanted: Any, importance: Any) -> tuple[Any, ...]:
        outputs, (turns, arcs, bent, hidden, slopes) = self.forward(inputs)
        errors = (outputs - wanted) * importance
        by_sums, by_bent = self.backward(errors, slopes)
        by_knees, by_bends = -(by_bent * turns).sum(0) * self.bends, (by_bent * arcs).sum(0)
        return by_knees, by_bends, bent.T @ by_sums, by_sums.sum(0), hidden.T @ errors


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
        hidden, outputs = int(np.clip(4 * dim, 64, 256)), len(self._basis)
        linear = np.linalg.lstsq(inputs, scores, rcond=None)[0]
        self._network = _single(
            np.zeros(dim),
            np.zeros(dim),
            np.hstack([generator.normal(0, 0.7 / dim**0.5, (dim, hidden)), linear]),
            np.append(generator.normal(0, 0.5, hidden), np.zeros(outputs)),
            np.zeros((hidden, outputs)),
        )

    def add(self, points: Array, residuals: Array) -> None:
        with np.errstate(all="ignore"):
            scores = (residuals - self._centre) @ self._basis.T
            # Points far below the bulk need only be known to be so.
            weights = (1 + (scores**2).sum(axis=1) / (3 * len(self._basis) + 20)) ** -2.0
            rows = np.column_stack([self._inputs.whiten(points), scores, weights]).astype(_SINGLE)
        self._examples.append(rows[np.isfinite(rows).all(axis=1) & (weights > 1e-6)])

    def train(self, steps: int) -> None:
        """Adam (Kingma and Ba 2015), with a rate that falls to 0. Old examples are dropped."""
        examples = np.concatenate(self._examples)[-_MAX_EXAMPLES:]
        self._examples = [examples[len(examples) // 8 :]]
        means, squares = ([np.zeros_like(part) for part in self._network] for _ in range(2))
        for step, rows in enumerate(self._generator.integers(len(examples), size=(steps, _BATCH))):
            gradients = self._network.gradients(*self._unpack(examples[rows]))
            rate = _RATE * min(1, (step + 1) / 50) * (1 - step / steps)
            rate *= (1 - 0.99 ** (step + 1)) ** 0.5
            for part, slope, mean, square in zip(
                self._network, gradients, means, squares, strict=True
            ):
                mean *= 0.9
                mean += slope
                square *= 0.99
                square += slope * slope + 1e-12
                part -= rate * mean / np.sqrt(square)

    def energy(self, prior: Frame | None, misfit: Callable[[Array], Array]) -> "Energy":
        """`misfit` is the affine map of the residuals whose squares make up the likelihood."""
        knees, bends, first, bias, second = self._network
        at_centre, hidden = misfit(self._centre), len(second)
        directions, mixing = np.linalg.qr((misfit(self._centre + self._basis) - at_centre).T)
        first = np.hstack([first[:, :hidden], first[:, hidden:] @ mixing.T])
        bias = np.append(bias[:hidden], bias[hidden:] @ mixing.T + at_centre @ directions)
        return Energy(
            _single(knees, bends, first, bias, second @ mixing.T),
            self._inputs,
            prior,
            lambda residuals: (misfit(residuals) @ directions).astype(_SINGLE),
        )

    def _unpack(self, examples: Any) -> tuple[Any, Any, Any]:
        dim = len(self._inputs.centre)
        return examples[:, :dim], examples[:, dim:-1], examples[:, -1:]


class Energy(NamedTuple):
    """Minus the emulated log-posterior, a row a point. Later training does not change it."""

    network: _Network
    inputs: Frame
    prior: Frame | None
    project: Callable[[Array], Any]  # from residuals to the network's outputs

    def value(self, points: Array) -> Any:
        squares = (self._forward(points)[0] ** 2).sum(axis=1)
        return (
            squares + (self.prior.whiten(points) ** 2).sum(axis=1) if self.prior else squares
        ) / 2

    def gradient(self, points: Array, residuals: Array | None = None) -> Any:
        """Given the true residuals, only their Jacobian is emulated."""
        outputs, (turns, *_, slopes) = self._forward(points)
        if residuals is not None:
            outputs = self.project(residuals)
        by_bent = self.network.backward(outputs, slopes)[1]
        gradient = by_bent * (1 + self.network.bends * turns) * self.inputs.inverse
        if self.prior:
            w, inverse = self.prior.whiten(points), self.prior.inverse
            gradient += w * inverse if inverse.ndim == 1 else w @ inverse
        return gradient

    def _forward(self, points: Array) -> tuple[Any, tuple[Any, ...]]:
        return self.network.forward(self.inputs.whiten(points).astype(_SINGLE))


def _single(*parts: Array) -> _Network:
    return _Network(*(np.array(part, _SINGLE, order="C") for part in parts))


def _components(residuals: Array, centre: Array) -> Array:
    """Orthonormal rows that span the residuals' variation, and their mean."""
    _, values, basis = np.linalg.svd(residuals - centre, full_matrices=False)
    left_out = np.cumsum(values[::-1] ** 2)[::-1] / len(residuals)
    count = int(np.clip((left_out > _NEGLIGIBLE).sum(), 1, _MAX_COMPONENTS))
    return np.linalg.qr(np.vstack([basis[:count], centre]).T)[0].T
