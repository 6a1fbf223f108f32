"""Regress one cluster's log-likelihood on a neural network, as a sum of squares.

The log-likelihood is modelled as top - |network(x)|² / 2. A thin, curved ridge is then the zero of
a smooth function, which a small network learns far sooner than the ridge itself.
"""

from dataclasses import dataclass

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.learning.network import SINGLE, Network
from daslice.kernels.learning.optimiser import BATCH, train
from daslice.kernels.learning.transport_fit import censored
from daslice.kernels.target.frame import Frame

_HIDDEN = 96  # more units follow more curves, and cost time in proportion
_SPARE_OUTPUTS = 1  # without one, an output cannot change its sign without tearing a ridge
_KNEE = 4.0  # in sd, where inputs turn logarithmic: sooner suits heavy tails, and bends ridges
_REACH = 50.0  # of an input. Beyond, gradients could overflow
_DEEPEST, _BEYOND_A_WALL = 200.0, 2.0  # below the floor; deeper values need only be as low
_FIRST_SLOPE = 0.1  # a steeper start would confine the fit where no data say so
_SOFT = 6.0  # how far below the floor depth turns logarithmic: deep points show where a ridge goes
_TOO_HIGH = 0.3  # the weight of an error upward: to shut out mass costs more than a wasted call


@dataclass(frozen=True)
class NetworkRegression:
    """A `ClusterRegression` by a neural network."""

    network: Network
    frame: Frame  # of its inputs
    top: float

    @classmethod
    def untrained(
        cls, frame: Frame, top: float, generator: np.random.Generator
    ) -> "NetworkRegression":
        """Untrained, and nearly flat across `frame`."""
        dim = len(frame.centre)
        linear = _FIRST_SLOPE * np.eye(dim + _SPARE_OUTPUTS, dim)
        network = Network.starting(linear, _HIDDEN, generator)
        network.second[:] += generator.normal(0, 0.003, network.second.shape).astype(SINGLE)
        network.curvatures[:] = 0.3
        return cls(network, frame, top)

    def __call__(self, points: Array) -> Array:
        outputs = self.network.outputs(self._inputs(points), self.network.layers(len(points)))
        return self.top - 0.5 * np.einsum("ij,ij->i", outputs, outputs, dtype=np.float64)

    def trained(
        self,
        points: Array,
        values: Array,
        log_priors: Array,
        floor: float,
        steps: int,
        generator: np.random.Generator,
    ) -> "NetworkRegression":
        """`values` are log-posteriors. The loss is pseudo-Huber, on censored values."""
        network, inputs = Network.of(*self.network), self._inputs(points)
        top = max(self.top, float((values - log_priors).max()) + 1)
        heights, layers = top + log_priors - floor, network.layers(BATCH)
        deepest = np.where(values > -np.inf, _DEEPEST, _BEYOND_A_WALL)
        is_bound = values - floor < -deepest
        targets = censored(np.maximum(values - floor, -deepest), 0.0, _SOFT)[0]

        def gradients() -> Network:
            rows = generator.integers(len(inputs), size=BATCH)
            outputs = network.outputs(batch := inputs[rows], layers)
            fitted, slopes = censored(
                heights[rows] - 0.5 * (outputs * outputs).sum(axis=1), 0.0, _SOFT
            )
            errors = fitted - targets[rows]
            errors[is_bound[rows] & (errors < 0)] = 0.0
            weights = np.where(errors > 0, np.where(is_bound[rows], _TOO_HIGH / 4, _TOO_HIGH), 1.0)
            outputs *= (-weights * slopes * errors / np.hypot(1, errors))[:, None]
            return network.backpropagate(batch, layers)

        train(network, gradients, steps)
        is_sound = all(np.isfinite(part).all() for part in network)
        return NetworkRegression(network, self.frame, top) if is_sound else self

    def _inputs(self, points: Array) -> Array:
        w = np.nan_to_num(self.frame.whiten(points))
        return np.clip(_KNEE * np.arcsinh(w / _KNEE), -_REACH, _REACH).astype(SINGLE)
