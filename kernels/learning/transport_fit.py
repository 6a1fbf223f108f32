"""Fit a transport map to the values of a log-density, which say far more than the points alone.

Levenberg-Marquardt steps alternate with adding the terms that the residuals ask for.
"""

import functools
import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from daslice.kernels.arrays import Array
from daslice.kernels.learning.student import log_student_shape
from daslice.kernels.learning.transport import (
    COORDINATE,
    FIRST_FACTOR,
    IS_SCALE,
    Indices,
    TransportMap,
    factors,
    products,
)

MAX_TAIL, _MIN_TAIL = 1000.0, 1.5
_MAX_TERMS, _SHORTLIST = 700, 200  # beyond the linear ones
_CUBIC_DIMENSIONS = 15
_SIGNIFICANT = 6.0  # the squared t-value that a new term needs; a third of it keeps one
_LEAST_NOISE = 0.01
_DEEPEST = 200.0


class FittedMap(NamedTuple):
    """A transport map, and how well it fits the log-density."""

    transport: TransportMap
    offset: float  # the log-density is about offset + `log_shape` + the log-Jacobian of w -> r
    error: float  # typical, in the log-density, at a point that was left out


def fit_transport(start: TransportMap, points: Array, values: Array, floor: float) -> FittedMap:
    """Improve `start`, as from `transport_like`. Below `floor`, log-densities need only be low."""
    with np.errstate(all="ignore"):
        fit = _Fit(start, points, values, floor)
        fit.descend(6)
        for turn in range(5):
            changed = fit.reselect(hinges=turn > 1)  # a hinge would pass for a square, and stay
            fit.descend(8)
            if not changed and turn > 1:
                break
        return FittedMap(fit.transport, fit.offset, fit.left_out_error())


def log_shape(r: Array, tail: float) -> Array:
    """The log-density of r at each row, less its constant."""
    return log_student_shape((r**2).sum(axis=1), r.shape[1], tail)


def censored(values: Array, floor: float, scale: float = 2.0) -> tuple[Array, Array]:
    """Log-densities with their depth below the floor made logarithmic, and that map's slope."""
    depth = np.maximum(floor - values, 0.0)
    return np.maximum(values, floor) - scale * np.log1p(depth / scale), 1 / (1 + depth / scale)


def by_involvement(transport: TransportMap) -> Indices:
    """An order that starts with the coordinates on which the most nonlinearity hangs."""
    dim = len(transport.order)
    shares = np.zeros(dim)
    for term, coefficient in zip(transport.terms, transport.coefficients, strict=True):
        if dim <= term[FIRST_FACTOR] != 2 * dim:
            used = {(j - (j > 2 * dim)) % dim for j in term[FIRST_FACTOR:] if j != 2 * dim}
            shares[list({term[COORDINATE], *used})] += abs(coefficient)
    return transport.order[np.argsort(-shares, kind="stable")]


class _Fit:
    def __init__(self, start: TransportMap, points: Array, values: Array, floor: float) -> None:
        self.w, self.floor = start.whiten(points), floor
        self.dim, self.columns = points.shape[1], factors(self.w)
        self.target = censored(np.maximum(values, floor - _DEEPEST), floor)[0]
        self._adopt(start)
        steps = start.steps(self.w, self.features, self.places)
        gaps = values - log_shape(steps.r, start.tail) - steps.log_jacobian
        self.offset = float(np.median(gaps[values >= min(floor, values.max())]))
        self.noise = 1.0
        self.noise = self._spread(self._residuals(start, self.offset)[0])

    def _adopt(self, transport: TransportMap) -> None:
        self.transport = transport
        distinct, places = np.unique(transport.terms[:, FIRST_FACTOR:], axis=0, return_inverse=True)
        self.features, self.places = products(self.columns, distinct), places.ravel()
        first = transport.terms[:, FIRST_FACTOR]
        self.optional = (first >= self.dim) & (first != 2 * self.dim)
        sds = [np.where(self.optional, 0.5, 2.0), np.full(2 * self.dim, 0.3), np.array([0.2, 1e4])]
        self.precision = np.concatenate(sds) ** -2.0

    def _residuals(self, transport: TransportMap, offset: float) -> tuple[Array, Array]:
        steps = transport.steps(self.w, self.features, self.places)
        fitted = offset + log_shape(steps.r, transport.tail) + steps.log_jacobian
        deep = ~(fitted > self.floor - _DEEPEST) & (self.target < self.floor)
        squashed, slope = censored(np.where(deep, self.floor - _DEEPEST, fitted), self.floor)
        return self.target - squashed, np.where(deep, 0.0, slope)

    def _spread(self, residuals: Array) -> float:
        inside = np.abs(residuals[self.target >= min(self.floor, self.target.max())])
        freedom = max(1 - len(self.precision) / len(inside), 0.2)
        return max(float(np.quantile(inside, 0.8)) / 1.28 / math.sqrt(freedom), _LEAST_NOISE)

    def _losses(self, residuals: Array) -> tuple[Array, Array]:
        """Pseudo-Huber losses, and their least-squares weights."""
        knee = 2 * max(self.noise, 0.1)
        root = np.hypot(1, residuals / knee)
        return 2 * (root - 1) * (knee / self.noise) ** 2, 1 / (root * self.noise**2)

    def _parameters(self, transport: TransportMap) -> Array:
        return np.concatenate(
            [transport.coefficients, transport.skews.ravel(), [1 / transport.tail, 0.0]]
        )

    def _cost(self, transport: TransportMap, offset: float) -> float:
        losses = self._losses(self._residuals(transport, offset)[0])[0]
        return float(losses.sum() + self.precision @ self._parameters(transport) ** 2)

    def _linearised(self) -> tuple[Array, Array, Array]:
        """Weighted: the Jacobian, the residuals, and the derivatives by shifts and scales."""
        transport, terms = self.transport, self.transport.terms
        residuals, slope = self._residuals(transport, self.offset)
        roots = np.sqrt(self._losses(residuals)[1])
        parts = transport.derivatives(transport.steps(self.w, self.features, self.places))
        by_term = parts[0][terms[:, IS_SCALE], :, terms[:, COORDINATE]].T
        jacobian = np.column_stack(
            [by_term * self.features[:, self.places], *parts[1], parts[2], np.ones(len(roots))]
        )
        scale = (roots * slope)[:, None]
        jacobian *= scale
        jacobian[~np.isfinite(jacobian.sum(axis=1))] = 0.0
        return jacobian, np.nan_to_num(roots * residuals), np.nan_to_num(parts[0] * scale)

    def _normal_matrix(self, jacobian: Array) -> Array:
        matrix = jacobian.T @ jacobian
        return matrix + np.diag(self.precision + 1e-10 * np.diag(matrix))

    def descend(self, most: int) -> None:
        damping = 1e-4
        for _ in range(most):
            jacobian, residuals, _ = self._linearised()
            now, cost = self._parameters(self.transport), self._cost(self.transport, self.offset)
            matrix = self._normal_matrix(jacobian)
            gradient = jacobian.T @ residuals - self.precision * now
            if self.transport.tail == (MAX_TAIL if gradient[-2] < 0 else _MIN_TAIL):
                matrix[-2, -2] *= 1e12  # held at its bound
            for _ in range(8):
                damped = linalg.cho_factor(matrix + np.diag(damping * np.diag(matrix)))
                new = now + linalg.cho_solve(damped, gradient)
                transport = self._with(new)
                if (gain := cost - self._cost(transport, self.offset + new[-1])) > 0:
                    break
                damping = max(10 * damping, 1e-3)
            else:
                return
            self.transport, self.offset, damping = transport, self.offset + new[-1], damping / 10
            self.noise = self._spread(self._residuals(transport, self.offset)[0])
            if gain < max(2.0, 0.02 * cost):
                return

    def _with(self, parameters: Array) -> TransportMap:
        count = len(self.transport.terms)
        skews = np.clip(parameters[count:-2].reshape(2, -1), [[-3], [-1]], [[3.0], [1.5]])
        tail = max(1 / parameters[-2], _MIN_TAIL) if parameters[-2] > 1.01 / MAX_TAIL else MAX_TAIL
        return replace(self.transport, coefficients=parameters[:count], skews=skews, tail=tail)

    def reselect(self, hinges: bool) -> bool:
        """Add significant terms and drop idle ones. Says whether any was added."""
        jacobian, residuals, by_coordinate = self._linearised()
        whitener = _inverse_root(self._normal_matrix(jacobian))
        transport, count = self.transport, len(self.transport.terms)
        variances = (whitener[:, :count] ** 2).sum(axis=0)
        kept = ~self.optional | (transport.coefficients**2 > _SIGNIFICANT / 3 * variances)
        # Two terms that stand in for each other both look idle, so only small ones go.
        kept |= (
            transport.coefficients**2 * (jacobian[:, :count] ** 2).sum(axis=0) > 4 * _SIGNIFICANT
        )
        spare = len(residuals) - len(self.precision) - 2 * self.optional.sum()
        room = min(spare // 3, _MAX_TERMS - self.optional.sum())
        new = self._shortlist(residuals, by_coordinate)
        new = new[hinges | (new[:, FIRST_FACTOR] < 2 * self.dim)]
        columns = by_coordinate[new[:, IS_SCALE], :, new[:, COORDINATE]].T
        columns = columns * products(self.columns, new[:, FIRST_FACTOR:])
        explained = whitener @ (jacobian.T @ columns)
        gram = columns.T @ columns - explained.T @ explained + 4 * np.eye(len(new))
        gradient = jacobian.T @ residuals - self.precision * self._parameters(transport)
        scores = columns.T @ residuals - explained.T @ (whitener @ gradient)
        new = new[_forward_selection(gram, scores, room)]
        pruned = replace(
            transport, terms=transport.terms[kept], coefficients=transport.coefficients[kept]
        )
        self._adopt(pruned.with_terms(new))
        return len(new) > 0

    def _shortlist(self, residuals: Array, by_coordinate: Array) -> Indices:
        triples, last, degrees = _candidates(self.dim)
        features, pulls = products(self.columns, triples), by_coordinate * residuals[:, None]
        # Each score is over its own spread, so that a few outliers cannot ask for a term.
        scores = np.nan_to_num((features.T @ pulls) ** 2 / ((features**2).T @ pulls**2))
        scores[:, last[:, None] >= np.arange(self.dim)] = 0.0
        scores[0, degrees == 1] = scores[1, degrees == 3] = 0.0
        best = np.argsort(-scores, axis=None)[: min(_SHORTLIST, int((scores > 1.5).sum()))]
        is_scale, triple, coordinate = np.unravel_index(best, scores.shape)
        present = set(map(tuple, self.transport.terms.tolist()))
        terms = np.column_stack([coordinate, is_scale, triples[triple]])
        return terms[[tuple(term) not in present for term in terms.tolist()]]

    def left_out_error(self) -> float:
        jacobian = self._linearised()[0]
        leverage = ((jacobian @ _inverse_root(self._normal_matrix(jacobian)).T) ** 2).sum(axis=1)
        errors = self._residuals(self.transport, self.offset)[0] / np.maximum(1 - leverage, 0.1)
        return math.sqrt(np.mean(2 * (np.hypot(1, errors) - 1)))


def _inverse_root(matrix: Array) -> Array:
    return linalg.lapack.dtrtri(linalg.cholesky(matrix, lower=True), lower=True)[0]


def _forward_selection(gram: Array, scores: Array, most: int) -> list[int]:
    chosen: list[int] = []
    while len(chosen) < min(most, len(scores)):
        gains = scores**2 / np.maximum(np.diag(gram), 1.0)
        if not gains[best := int(np.argmax(gains))] > _SIGNIFICANT or gram[best, best] < 1:
            break
        chosen.append(best)
        along = gram[best] / gram[best, best]
        gram, scores = gram - np.outer(gram[best], along), scores - scores[best] * along
    return chosen


@functools.cache
def _candidates(dim: int) -> tuple[Indices, Indices, Indices]:
    """Products of bounded factors, the last coordinate that each one uses, and its degree."""
    chosen = [
        indices
        for degree in range(1, 4 if dim <= _CUBIC_DIMENSIONS else 3)
        for indices in itertools.combinations_with_replacement(range(dim), degree)
    ]
    triples = dim + np.array([[*indices, dim, dim][:3] for indices in chosen])
    hinged = [
        (j, k)
        for j in range(dim)
        for k in range(dim + 1)
        if dim <= _CUBIC_DIMENSIONS or k in (j, dim)
    ]
    triples = np.vstack([triples, [(2 * dim + 1 + j, dim + k, 2 * dim) for j, k in hinged]])
    last = [*map(max, chosen), *(max(j, k % dim) for j, k in hinged)]
    return triples, np.array(last), np.array([*map(len, chosen), *[2] * len(hinged)])
