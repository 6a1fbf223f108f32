"""Universal kriging of many columns at once, with settings that minimise leave-one-out errors.

The trend has a flat prior. The covariance is an inverse multiquadric, plus a quadratic term that
becomes a quadratic trend where the points support one. Leave-one-out is in closed form (Dubrule
1983), and so is its gradient.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.linalg import lapack

from daslice.kernels.arrays import Array

# Settings are logarithms: of these three variances, and then of a weight for each feature.
_QUADRATIC, _NUGGET, _FAR_NOISE, _WEIGHTS = 0, 1, 2, slice(3, None)
# The first guesses at the three, and at the length in radii of the posterior.
_FIRST, _FIRST_IF_ROUGH = ((-2.0, -14.0, -12.0), 6.0), ((-12.0, -7.0, -4.0), 1.5)
_BOUNDS = [(-12.0, 8.0), (-27.0, 3.0), (-27.0, 5.0)]
_WEIGHT_BOUNDS = (-18.0, 4.0)
_SHRINKAGE = 0.03  # of the log-weights toward their mean
_STEPS = 40
_TUNING_POINTS, _TUNING_POINTS_A_FEATURE = (250, 700), 10  # more tune better, in cubic time
_SMALLEST_ERROR = 1e-3
_ATTEMPTS = 9  # at a factorisation, each with more allowance for rounding


class KrigingData(NamedTuple):
    """What a Gaussian process is fitted to."""

    features: Array  # (point, feature), which distances are measured in
    trend: Array  # (point, term), of full rank
    values: Array  # (point, column)
    remoteness: Array  # 0 where a point matters most; beyond 1 it is believed less and less
    importance: Array  # of each point's leave-one-out error

    def first(self, count: int) -> "KrigingData":
        return KrigingData(*(part[:count] for part in self))


class Kriging(NamedTuple):
    """A fitted Gaussian process."""

    weights: Array  # (point, column), of the covariances
    coefficients: Array  # (term, column), of the trend
    misses: Array  # (point, column): each value minus its prediction from the others
    precision: Array


def squared_lengths(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)


def first_settings(features: int, is_rough: bool = False) -> Array:
    """For a solver's smooth outputs, or for the rough residuals of another fit."""
    variances, length = _FIRST_IF_ROUGH if is_rough else _FIRST
    return np.append(variances, np.full(features, -np.log(features * length**2)))


def stretches(settings: Array) -> Array:
    """What each feature is multiplied by."""
    return np.exp(settings[_WEIGHTS] / 2)


def covariances(points: Array, centres: Array, settings: Array) -> Array:
    """Between stretched features, in rows."""
    products = points @ (-2 * centres.T)
    values = products + (1 + squared_lengths(points))[:, None]
    values += squared_lengths(centres)
    np.reciprocal(np.sqrt(values, out=values), out=values)
    products *= products
    products *= np.exp(settings[_QUADRATIC]) / 4
    values += products
    return values


def krige(data: KrigingData, settings: Array) -> Kriging:
    points = data.features * stretches(settings)
    matrix = covariances(points, points, settings)
    noise = np.exp(settings[_NUGGET]) + np.exp(settings[_FAR_NOISE]) * data.remoteness**2
    rounding = 1e-15 * len(points) * matrix.diagonal()
    for _ in range(_ATTEMPTS):
        root, failed = lapack.dpotrf(matrix + np.diag(noise + rounding), lower=True)
        if not failed:
            break
        rounding = 100 * rounding
    else:
        raise np.linalg.LinAlgError("the points are too far apart for this frame")
    inverse = lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
    axes, triangle = np.linalg.qr(inverse @ data.trend)
    coefficients = linalg.solve_triangular(triangle, axes.T @ (inverse @ data.values))
    inverse -= axes @ (axes.T @ inverse)
    precision = inverse.T @ inverse
    weights = inverse.T @ (inverse @ data.values)
    return Kriging(weights, coefficients, weights / precision.diagonal()[:, None], precision)


def tuned(data: KrigingData, starts: list[Array]) -> Array:
    """The settings, improved from the best of these."""
    terms = data.trend.shape[1]
    count = int(np.clip(_TUNING_POINTS_A_FEATURE * data.features.shape[1], *_TUNING_POINTS))
    data = data.first(max(count, terms + count // 2))
    leverages = (np.linalg.qr(data.trend)[0] ** 2).sum(axis=1)
    if not data.importance.any() or leverages.max() > 1 - 1e-10:
        return starts[0]
    start = min(starts, key=lambda settings: loss(settings, data)[0])
    bounds = _BOUNDS + [_WEIGHT_BOUNDS] * data.features.shape[1]
    options = {"maxfun": _STEPS, "maxls": 5, "ftol": 1e-4}
    return optimize.minimize(
        loss, start, (data,), "L-BFGS-B", jac=True, bounds=bounds, options=options
    ).x


def loss(settings: Array, data: KrigingData) -> tuple[float, Array]:
    """The log of the mean leave-one-out error, with a penalty, and its gradient."""
    weights, _, misses, precision = krige(data, settings)
    squares, diagonal = squared_lengths(misses), precision.diagonal()
    terms = data.importance * np.sqrt(squares + _SMALLEST_ERROR**2)
    slopes = terms / terms.sum() / (squares + _SMALLEST_ERROR**2) / diagonal
    halves = precision * np.sqrt(slopes * squares)
    by_matrix = halves @ halves.T - (precision @ (slopes[:, None] * misses)) @ weights.T
    by_matrix = (by_matrix + by_matrix.T) / 2

    points = data.features * stretches(settings)
    products, quadratic = points @ points.T, np.exp(settings[_QUADRATIC])
    lengths = products.diagonal()
    spans = 1 + lengths + lengths[:, None] - 2 * products
    by_span = by_matrix / (spans * np.sqrt(spans))
    by_product = quadratic * by_matrix * products
    gradient = np.empty(len(settings))
    gradient[_QUADRATIC] = np.vdot(by_product, products)
    gradient[_NUGGET] = np.exp(settings[_NUGGET]) * by_matrix.trace()
    far_noise = np.exp(settings[_FAR_NOISE]) * data.remoteness**2
    gradient[_FAR_NOISE] = far_noise @ by_matrix.diagonal()
    gradient[_WEIGHTS] = (points * ((by_span + 2 * by_product) @ points)).sum(axis=0)
    gradient[_WEIGHTS] -= by_span.sum(axis=0) @ points**2

    count = data.importance.sum()
    spread = settings[_WEIGHTS] - settings[_WEIGHTS].mean()
    gradient *= count
    gradient[_WEIGHTS] += 2 * _SHRINKAGE * spread
    return count * np.log(terms.sum() / count) + _SHRINKAGE * spread @ spread, gradient
