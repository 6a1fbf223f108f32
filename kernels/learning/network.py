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
    knees: Any
    bends: Any
    tilts: Any
    first: Any  # from the bent inputs and a constant, to the hidden units
    second: Any  # to the outputs, from all of these: BLAS is thrice as fast this way round

    @classmethod
    def of(cls, *parts: Any) -> "Network":
        return cls(*(np.array(part, SINGLE, order="C") for part in parts))

    def layers(self, count: int) -> "Layers":
        (bent, hidden), (outputs, features) = self.first.shape, self.second.shape
        widths = bent - 1, bent - 1, bent, hidden, features, outputs, features, hidden, bent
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
        _passes()[1](self, layers)
        by_bent, offsets = layers.by_bent[:, :-1], inputs - self.knees
        by_offsets = by_bent * (layers.turns - self.tilts)
        return Network(
            -by_offsets.sum(axis=0),
            -(by_offsets * offsets * offsets * offsets).sum(axis=0) * self.bends,
            (by_bent * inputs).sum(axis=0),
            layers.bent.T @ layers.by_sums,
            errors.T @ layers.features,
        )


class Layers(NamedTuple):
    """Room for a pass, a row a point."""

    inputs: Any
    turns: Any  # the slopes of the inputs' curves
    bent: Any
    slopes: Any  # of the hidden units
    features: Any
    outputs: Any
    by_features: Any
    by_sums: Any
    by_bent: Any


NETWORK_TYPE = numba.types.NamedTuple(
    [numba.float32[::1]] * 3 + [numba.float32[:, ::1]] * 2, Network
)
LAYERS_TYPE = numba.types.NamedUniTuple(numba.float32[:, ::1], len(Layers._fields), Layers)


@compiled
def forward(network: Network, layers: Layers) -> None:
    """From `layers.inputs` to `layers.outputs`."""
    count, dim = layers.inputs.shape
    for row in range(count):
        inputs, turns, bent = layers.inputs[row], layers.turns[row], layers.bent[row]
        for i in range(dim):
            offset = inputs[i] - network.knees[i]
            arm = network.bends[i] * offset
            shrink = _ONE / np.sqrt(arm * arm + _ONE)
            bent[i] = offset * shrink + network.tilts[i] * inputs[i]
            turns[i] = shrink * shrink * shrink + network.tilts[i]
        for i in range(dim):
            layers.features[row, i] = bent[i]
    multiply(layers.bent, network.first, layers.slopes)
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
    multiply(layers.by_sums, network.first.T, layers.by_bent)
    for row in range(count):
        for i in range(dim):
            layers.by_bent[row, i] += layers.by_features[row, i]


@functools.cache
def _passes() -> list[Callable[[Network, Layers], None]]:
    def forth(network: Network, layers: Layers) -> None:
        forward(network, layers)

    def back(network: Network, layers: Layers) -> None:
        backward(network, layers)

    return [entry_point(one, (NETWORK_TYPE, LAYERS_TYPE), __name__) for one in (forth, back)]
