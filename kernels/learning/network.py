"""A small neural network, compiled, since its layers are too small to hide NumPy's overhead.

Each input passes through an S-shaped curve, as outputs often level off in a parameter. Then come a
linear part and one hidden layer of smooth ramps. Single precision halves the cost, and is far finer
than the network's error.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from daslice.kernels.engine.jit import compiled, entry_point, multiply

SINGLE = np.float32
_ONE = SINGLE(1)


class Network(NamedTuple):
    """The weights of a network with one hidden layer."""

    knees: Any
    curvatures: Any
    tilts: Any
    first: Any  # from the curved inputs and a constant, to the hidden units
    second: Any  # to the outputs, from all of these: BLAS is thrice as fast this way round

    @classmethod
    def of(cls, *parts: Any) -> "Network":
        return cls(*(np.array(part, SINGLE, order="C") for part in parts))

    @classmethod
    def starting(cls, linear: Any, hidden: int, generator: np.random.Generator) -> "Network":
        """About the map `linear`, on (output, input), with random hidden units that are unused."""
        dim = linear.shape[1]
        first = [
            generator.normal(0, 0.7 / dim**0.5, (dim, hidden)),
            generator.normal(0, 0.5, hidden),
        ]
        second = np.pad(linear, ((0, 0), (0, 1 + hidden)))
        return cls.of(np.zeros(dim), np.full(dim, 0.5), np.zeros(dim), np.vstack(first), second)

    def layers(self, count: int) -> "Layers":
        (curved, hidden), (outputs, features) = self.first.shape, self.second.shape
        widths = curved - 1, curved - 1, curved, hidden, features, outputs, features, hidden, curved
        return Layers(*(np.ones((count, width), SINGLE) for width in widths))

    def outputs(self, inputs: Any, layers: "Layers") -> Any:
        layers.inputs[:] = inputs
        _passes()[0](self, layers)
        return layers.outputs

    def gradients(self, inputs: Any, wanted: Any, importance: Any, layers: "Layers") -> "Network":
        """Of the weighted sum of squared errors."""
        errors = self.outputs(inputs, layers)
        errors -= wanted
        errors *= importance
        return self.backpropagate(inputs, layers)

    def backpropagate(self, inputs: Any, layers: "Layers") -> "Network":
        """A loss's gradient, once `layers.outputs` hold its derivatives by the outputs."""
        _passes()[1](self, layers)
        by_curved, offsets = layers.by_curved[:, :-1], inputs - self.knees
        by_offsets = by_curved * (layers.turns - self.tilts)
        return Network(
            -by_offsets.sum(axis=0),
            -(by_offsets * offsets * offsets * offsets).sum(axis=0) * self.curvatures,
            (by_curved * inputs).sum(axis=0),
            layers.curved.T @ layers.by_sums,
            layers.outputs.T @ layers.features,
        )


class Layers(NamedTuple):
    """Room for a pass, a row a point."""

    inputs: Any
    turns: Any  # the slopes of the inputs' curves
    curved: Any
    slopes: Any  # of the hidden units
    features: Any
    outputs: Any
    by_features: Any
    by_sums: Any
    by_curved: Any


NETWORK_TYPE = numba.types.NamedTuple(
    [numba.float32[::1]] * 3 + [numba.float32[:, ::1]] * 2, Network
)
LAYERS_TYPE = numba.types.NamedUniTuple(numba.float32[:, ::1], len(Layers._fields), Layers)


@compiled
def forward(network: Network, layers: Layers) -> None:
    """From `layers.inputs` to `layers.outputs`."""
    count, dim = layers.inputs.shape
    for row in range(count):
        inputs, turns, curved = layers.inputs[row], layers.turns[row], layers.curved[row]
        for i in range(dim):
            offset = inputs[i] - network.knees[i]
            arm = network.curvatures[i] * offset
            shrink = _ONE / np.sqrt(arm * arm + _ONE)
            curved[i] = offset * shrink + network.tilts[i] * inputs[i]
            turns[i] = shrink * shrink * shrink + network.tilts[i]
        for i in range(dim):
            layers.features[row, i] = curved[i]
    multiply(layers.curved, network.first, layers.slopes)
    for row in range(count):
        sums, hidden = layers.slopes[row], layers.features[row, dim + 1 :]
        for k in range(len(sums)):
            root = np.sqrt(sums[k] * sums[k] + _ONE)
            ramp = sums[k] + root
            hidden[k], sums[k] = ramp, ramp / root
    multiply(layers.features, network.second.T, layers.outputs)


@compiled
def backward(network: Network, layers: Layers) -> None:
    """The derivatives of half the sum of squares of what is now in `layers.outputs`."""
    count, dim = layers.inputs.shape
    multiply(layers.outputs, network.second, layers.by_features)
    for row in range(count):
        by_hidden, by_sums = layers.by_features[row, dim + 1 :], layers.by_sums[row]
        for k in range(len(by_sums)):
            by_sums[k] = by_hidden[k] * layers.slopes[row, k]
    multiply(layers.by_sums, network.first.T, layers.by_curved)
    for row in range(count):
        for i in range(dim):
            layers.by_curved[row, i] += layers.by_features[row, i]


@functools.cache
def _passes() -> list[Callable[[Network, Layers], None]]:
    def forth(network: Network, layers: Layers) -> None:
        forward(network, layers)

    def back(network: Network, layers: Layers) -> None:
        backward(network, layers)

    return [entry_point(one, (NETWORK_TYPE, LAYERS_TYPE), __name__) for one in (forth, back)]
