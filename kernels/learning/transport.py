"""A triangular transport map (Parno and Marzouk 2018), which straightens bananas and funnels.

In whitened coordinates w, taken in a chosen order, each one is shifted and scaled by polynomials
of those before it, and then skewed by a sinh-arcsinh map (Jones and Pewsey 2009). The result r is
a standard Student-t.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numba import float64, int64
from numpy.typing import NDArray

from daslice.kernels.arrays import Array
from daslice.kernels.engine.jit import compiled, entry_point
from daslice.kernels.target.frame import Frame

Indices = NDArray[np.int64]

# The columns of `TransportMap.terms`. Three factors follow, each an index into `factors`.
COORDINATE, IS_SCALE, FIRST_FACTOR = 0, 1, 2
REACH = 12.0  # beyond it, only the linear shifts go on growing
_KNEE = 2.0  # where a skew turns from quadratic to linear
_HINGE = 0.7  # the width of the rounded corner of |w|, which lets an effect level off
_MAX_LOG_SCALE = 40.0


class MapSteps(NamedTuple):
    """The steps of the map, a row a point."""

    log_scales: Array
    z: Array  # shifted and scaled
    angle: Array  # r is its sinh
    r: Array
    log_jacobian: Array  # of w -> r


@dataclass(frozen=True)
class TransportMap:
    """An invertible map under which the posterior is near a Student-t."""

    order: Indices
    frame: Frame  # of x[order], with a lower triangular factor
    terms: Indices  # a row a term, sorted by coordinate
    coefficients: Array
    skews: Array  # a row of skews, and one of log tail weights
    tail: float  # degrees of freedom

    def with_terms(self, new: Indices) -> "TransportMap":
        """The same map, with further terms at 0."""
        terms = np.concatenate([self.terms, new])
        coefficients = np.concatenate([self.coefficients, np.zeros(len(new))])
        by_place = np.argsort(terms[:, COORDINATE], kind="stable")
        return replace(self, terms=terms[by_place], coefficients=coefficients[by_place])

    def whiten(self, points: Array) -> Array:
        return self.frame.whiten(points[:, self.order])

    def to_reference(self, points: Array) -> tuple[Array, Array]:
        """r at each row, and the log-Jacobian of x -> r."""
        w = self.whiten(points)
        distinct, places = np.unique(self.terms[:, FIRST_FACTOR:], axis=0, return_inverse=True)
        steps = self.steps(w, products(factors(w), distinct), places.ravel())
        return steps.r, steps.log_jacobian - self.frame.log_volume()

    def steps(self, w: Array, features: Array, places: Indices) -> MapSteps:
        """Column places[k] of `features` is the product of term k's factors."""
        weights = np.zeros((2, features.shape[1], w.shape[1]))
        weights[self.terms[:, IS_SCALE], places, self.terms[:, COORDINATE]] = self.coefficients
        log_scales = np.clip(features @ weights[1], -_MAX_LOG_SCALE, _MAX_LOG_SCALE)
        z = (w - features @ weights[0]) * np.exp(-log_scales) / _KNEE
        angle = np.clip(np.exp(self.skews[1]) * np.arcsinh(z) - self.skews[0], -200, 200)
        slopes = np.log(np.cosh(angle) / np.hypot(1, z)) + self.skews[1] - log_scales
        return MapSteps(log_scales, z, angle, _KNEE * np.sinh(angle), slopes.sum(axis=1))

    def derivatives(self, steps: MapSteps) -> tuple[Array, Array, Array]:
        """Of the log-density: by (shift, log-scale), by (skew, log tail weight), by 1 / tail."""
        z, tail, dim = steps.z, self.tail, len(self.order)
        squares, stretch, root = (steps.r**2).sum(axis=1), np.exp(self.skews[1]), np.hypot(1, z)
        pull = (tail + dim) / (tail + squares)
        by_angle = np.tanh(steps.angle) - pull[:, None] * steps.r * _KNEE * np.cosh(steps.angle)
        by_z = (by_angle * stretch - z / root) / root
        return (
            np.array([-by_z * np.exp(-steps.log_scales) / _KNEE, -by_z * z - 1]),
            np.array([-by_angle, by_angle * stretch * np.arcsinh(z) + 1]),
            tail / 2 * (tail * np.log1p(squares / tail) - pull * squares),
        )

    def from_reference(self, r: Array) -> Array:
        """The inverse of `to_reference`."""
        w, points = np.empty(r.shape), np.empty(r.shape)
        _rows_inverter()(np.ascontiguousarray(r), self.terms, self.coefficients, self.skews, w)
        points[:, self.order] = self.frame.centre + self.frame.colour(w)
        return points


def affine_map(frame: Frame, order: Indices, tail: float) -> TransportMap:
    """The Student-t of `frame`, with all constant and linear shifts and constant scales, at 0."""
    dim, one = len(order), 2 * len(order)
    factor = np.diag(frame.factor) if frame.factor.ndim == 1 else frame.factor
    lower = np.linalg.qr(factor[order].T).R.T
    lower = lower * np.sign(np.diag(lower))
    scales = np.linalg.norm(lower, axis=1)
    inverse = np.tril(np.linalg.inv(lower / scales[:, None])) / scales
    terms = [
        (i, is_scale, j, one, one)
        for i in range(dim)
        for is_scale, j in [(1, one), (0, one), *((0, j) for j in range(i))]
    ]
    triangular = Frame(frame.centre[order], lower, inverse)
    return TransportMap(
        order, triangular, np.array(terms), np.zeros(len(terms)), np.zeros((2, dim)), tail
    )


def factors(w: Array) -> Array:
    """What terms are products of: each w, each w held within reach, 1, and each one's hinge."""
    bounded = np.clip(w, -REACH, REACH)
    return np.column_stack([w, bounded, np.ones(len(w)), np.hypot(bounded, _HINGE) - _HINGE])


def products(columns: Array, triples: Indices) -> Array:
    return columns[:, triples[:, 0]] * columns[:, triples[:, 1]] * columns[:, triples[:, 2]]


@compiled
def invert_one(r: Array, terms: Indices, coefficients: Array, skews: Array, w: Array) -> float:
    """Write the w of one r, and return the log-Jacobian of r -> w."""
    dim, k, log_jacobian = len(r), 0, 0.0
    for i in range(dim):
        shift = log_scale = 0.0
        while k < len(terms) and terms[k, COORDINATE] == i:
            value = coefficients[k]
            for column in range(FIRST_FACTOR, FIRST_FACTOR + 3):
                j = terms[k, column]
                if j < 2 * dim:
                    value *= w[j] if j < dim else min(max(w[j - dim], -REACH), REACH)
                elif j > 2 * dim:
                    value *= math.hypot(min(abs(w[j - 2 * dim - 1]), REACH), _HINGE) - _HINGE
            if terms[k, IS_SCALE]:
                log_scale += value
            else:
                shift += value
            k += 1
        log_scale = min(max(log_scale, -_MAX_LOG_SCALE), _MAX_LOG_SCALE)
        y = r[i] / _KNEE
        z = math.sinh((math.asinh(y) + skews[0, i]) * math.exp(-skews[1, i]))
        w[i] = shift + _KNEE * z * math.exp(log_scale)
        log_jacobian += log_scale - skews[1, i] + math.log((1 + z * z) / (1 + y * y)) / 2
    return log_jacobian


@functools.cache
def _rows_inverter() -> Callable[..., None]:
    def invert_rows(r: Array, terms: Indices, coefficients: Array, skews: Array, w: Array) -> None:
        for row in range(len(r)):
            invert_one(r[row], terms, coefficients, skews, w[row])

    matrix = float64[:, ::1]
    return entry_point(invert_rows, (matrix, int64[:, ::1], float64[::1], matrix, matrix), __name__)
