"""A Gaussian process for what a parametric fit leaves over."""

import math
from dataclasses import dataclass

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.learning import kriging

_REQUIRED_GAIN = 0.9  # of the error; a smaller gain is not worth the time of every draw


@dataclass(frozen=True)
class ResidualProcess:
    """Kriging with a constant trend. It never leaves the range of its data."""

    centres: Array  # in stretched coordinates
    weights: Array
    constant: float
    settings: Array
    bounds: tuple[float, float]
    error: float  # typical, at a point that was left out

    def __call__(self, points: Array) -> Array:
        stretched = points * kriging.stretches(self.settings)
        mean = kriging.covariances(stretched, self.centres, self.settings) @ self.weights
        return np.clip(np.nan_to_num(mean + self.constant), *self.bounds)


def fit_residual_process(
    points: Array, values: Array, remoteness: Array, previous: ResidualProcess | None
) -> ResidualProcess | None:
    """None if it predicts no better than 0. The first points choose its settings."""
    importance = 1 / (1 + remoteness**2)

    def typical(errors: Array) -> float:
        return math.sqrt(np.average(2 * (np.hypot(1, errors) - 1), weights=importance))

    constant = np.ones((len(points), 1))
    data = kriging.KrigingData(points, constant, values[:, None], remoteness, importance)
    starts = [kriging.first_settings(points.shape[1], is_rough=True)]
    if previous:
        starts.append(previous.settings)
    settings = kriging.tuned(data, starts)
    found = kriging.krige(data, settings)
    error = typical(found.misses[:, 0])
    if not error < _REQUIRED_GAIN * typical(values):
        return None
    return ResidualProcess(
        centres=points * kriging.stretches(settings),
        weights=found.weights[:, 0],
        constant=float(found.coefficients[0, 0]),
        settings=settings,
        bounds=(float(values.min()), max(float(values.max()), 0.0)),
        error=error,
    )
