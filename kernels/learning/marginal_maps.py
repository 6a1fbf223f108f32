"""Marginal maps: for each coordinate, a monotone x = T(z) under which z is near standard normal.

The slope of T is linear between evenly spaced knots and constant beyond them. So the map is onto,
and its Jacobian has no jumps, which in many dimensions would add up to a rough density.
With a Student-t of z, this is a copula model, as in Schmidl et al.'s (2013) copula-based sampler.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.engine.jit import compiled, compiled_inline
from daslice.kernels.learning.student import log_student

_REACH, _SPACING, _COUNT = 3.0, 0.5, 13
_KNOTS = np.linspace(-_REACH, _REACH, _COUNT)
_MIN_STATES = 100
_STIFFNESSES = (10.0, 0.3, 0.02, 0.001)
_REQUIRED_GAIN = 0.01  # in the mean log-density of held-out states
_TIED = 0.1  # a coordinate is tied to the others if they leave it this share of its variance


@dataclass(frozen=True)
class MarginalMaps:
    """One spline for each coordinate. Methods take one point, or points along the last axis."""

    table: Array  # on (coordinate, knot, 2): T and its slope

    @classmethod
    def identity(cls, dim: int) -> "MarginalMaps":
        return cls(_integrated(np.ones((_COUNT, dim)), np.zeros(dim)))

    def forward(self, x: Array) -> Array:
        """z, given x."""
        place = (x[..., None, :] >= self._values).sum(axis=-2, dtype=np.uint8)
        knot, value, slope, curvature = self._pieces.take(place + self._rows, axis=1)
        end = np.sqrt(np.maximum(slope**2 + 2 * curvature * (x - value), 0.0))
        return knot + 2 * (x - value) / (slope + end)

    def from_reference(self, z: Array) -> Array:
        """x, given z."""
        return self.derivatives(z)[0]

    def log_jacobian(self, z: Array) -> Array:
        """log |dx/dz|, which turns a log-density of x into one of z when added."""
        return np.log(self.derivatives(z)[1]).sum(axis=-1)

    def derivatives(self, z: Array) -> tuple[Array, Array, Array]:
        """x, dx/dz and d²x/dz²."""
        place = np.fmin(np.fmax(z / _SPACING + (_REACH / _SPACING + 1), 0), _COUNT)
        knot, value, slope, curvature = self._pieces.take(
            place.astype(np.intp) + self._rows, axis=1
        )
        run = z - knot
        end = slope + curvature * run
        return value + run * (slope + end) / 2, end, curvature

    @functools.cached_property
    def _pieces(self) -> Array:
        """Knot, value, slope and curvature of each coordinate's pieces, the straight ends too."""
        firsts, (values, slopes) = [0, *range(_COUNT)], np.moveaxis(self.table, 2, 0)
        curvatures = np.pad(np.diff(slopes) / _SPACING, ((0, 0), (1, 1)))
        parts = np.broadcast_arrays(
            _KNOTS[firsts], values[:, firsts], slopes[:, firsts], curvatures
        )
        return np.reshape(parts, (4, -1))

    @functools.cached_property
    def _values(self) -> Array:
        return np.array(self.table[..., 0].T, order="C")

    @functools.cached_property
    def _rows(self) -> NDArray[np.intp]:
        return np.arange(len(self.table)) * (_COUNT + 1)


@compiled_inline(set())
def map_coordinate(table: Array, i: int, z: float) -> tuple[float, float, float]:
    """`MarginalMaps.derivatives` of one coordinate, for compiled code, where `table` is flat."""
    place = (z + _REACH) / _SPACING
    piece = int(min(place, _COUNT - 2.0)) if place > 0 else 0
    at = 2 * (i * _COUNT + piece)
    share = min(max(place - piece, 0.0), 1.0)
    slope, rise = table[at + 1], table[at + 3] - table[at + 1]
    end = slope + rise * share
    x = table[at] + _SPACING * (share * (slope + end) / 2 + (place - piece - share) * end)
    return x, end, rise / _SPACING if share == place - piece else 0.0


@compiled
def invert_point(table: Array, z: Array, out: Array) -> float:
    """Write x into `out`, which may be `z`, and return the log-Jacobian. `table` is flat."""
    total, product = 0.0, 1.0
    for i in range(len(z)):
        out[i], slope, _ = map_coordinate(table, i, z[i])
        product *= slope
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


def fit_marginal_maps(states: Array) -> MarginalMaps | None:
    """Fit to states in their chains' order, or None if held-out states show no gain.

    Each half is scored by a fit to the other. A coordinate that gains nothing is only rescaled.
    """
    halves = np.array_split(states, 2)
    if len(states) < _MIN_STATES or not all(np.ptp(half, axis=0).all() for half in halves):
        return None
    folds = [(_tables(fit), fit, held) for fit, held in (halves, halves[::-1])]
    scores = np.array(
        [[_scores(MarginalMaps(t), *rest) for t in tables] for tables, *rest in folds]
    )
    gains = scores - scores[:, :1]
    gains = np.where(gains.min(axis=0) > 0, gains.mean(axis=0), 0.0)
    best = np.where(gains.max(axis=0) > _REQUIRED_GAIN, gains.argmax(axis=0), 0)
    if not best.any():
        return None
    # Maps that suit each coordinate alone can bend a straight ridge, so the whole must gain too.
    rows = np.arange(len(best))
    correlation = np.atleast_2d(np.corrcoef(states.T)) + 1e-9 * np.eye(len(best))
    loose = np.diag(np.linalg.inv(correlation)) < 1 / _TIED
    choices = [0 * best, best * loose, best]
    totals = [
        np.mean(
            [_joint_score(MarginalMaps(tables[choice, rows]), *rest) for tables, *rest in folds]
        )
        - _REQUIRED_GAIN * choice.any()
        for choice in choices
    ]
    choice = choices[int(np.argmax(totals))]
    return MarginalMaps(_tables(states)[choice, rows]) if choice.any() else None


def _tables(states: Array) -> Array:
    """The affine map, then ever more supple ones: smoothed logs of the gaps between quantiles."""
    shares, scales = special.ndtr(_KNOTS), states.std(axis=0)
    # A chain that stood still must not look like a spike of density.
    quantiles = np.array([np.quantile(np.unique(column), shares) for column in states.T]).T
    gaps = np.diff(quantiles, axis=0)
    floor = 1e-4 * np.where(np.median(gaps, axis=0) > 0, np.median(gaps, axis=0), scales)
    logs = np.log(np.maximum(gaps, floor) / _SPACING)
    weights = np.diff(shares) * (np.diff(shares) * len(states) >= 2)
    identity = np.eye(_COUNT)
    means, steps, curvatures = (
        (identity[1:] + identity[:-1]) / 2,
        *(np.diff(identity, order, axis=0) for order in (1, 2)),
    )
    tables = [_integrated(np.tile(scales, (_COUNT, 1)), states.mean(axis=0))]
    for stiffness in _STIFFNESSES:
        penalty = stiffness * curvatures.T @ curvatures + 1e-3 * steps.T @ steps
        fitted = np.linalg.solve((means.T * weights) @ means + penalty, (means.T * weights) @ logs)
        tables.append(_integrated(np.exp(fitted), quantiles[_COUNT // 2]))
    return np.array(tables)


def _integrated(slopes: Array, middle: Array) -> Array:
    values = _SPACING * (np.cumsum(slopes, axis=0) - slopes / 2)
    return np.stack([(values - values[_COUNT // 2] + middle).T, slopes.T], axis=-1)


def _standardised(marginals: MarginalMaps, fit: Array, held: Array) -> tuple[Array, Array, Array]:
    """Both sets of states in z, standardised, and each coordinate's mean held-out log |dz/dx|."""
    fit, held = marginals.forward(fit), marginals.forward(held)
    mean, sd = fit.mean(axis=0), fit.std(axis=0)
    return (
        (fit - mean) / sd,
        (held - mean) / sd,
        -np.log(marginals.derivatives(held)[1] * sd).mean(axis=0),
    )


def _scores(marginals: MarginalMaps, fit: Array, held: Array) -> Array:
    _, held, log_slopes = _standardised(marginals, fit, held)
    # Nearly a normal's score, but one that a few far states cannot decide.
    return log_slopes - 25.5 * np.log1p(held**2 / 50).mean(axis=0)


def _joint_score(marginals: MarginalMaps, fit: Array, held: Array) -> float:
    """The held-out log-density under the best of some Student-t laws of z."""
    fit, held, log_slopes = _standardised(marginals, fit, held)
    variances, axes = np.linalg.eigh(fit.T @ fit / len(fit))
    dim, turned, scores = len(axes), (held @ axes) ** 2, []
    for shrinkage in (1e-12, 0.01, 0.1, 0.5, 1.0):
        shrunk = (1 - shrinkage) * np.maximum(variances, 0) + shrinkage
        squares = turned @ (1 / shrunk)
        for tail in (2.0, 4.0, 16.0, 256.0):
            spread = tail * max(np.median(squares), 1e-100) / (dim * special.fdtri(dim, tail, 0.5))
            mean = log_student(squares * tail / spread, dim, tail).mean()
            scores.append(mean - np.log(shrunk * spread / tail).sum() / 2)
    return float(max(scores) + log_slopes.sum())
