"""A log-posterior as the pooled chains see it, and what their moves have in common."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.evidence import log_prior
from daslice.kernels.inference.oracle import Evaluations, Oracle
from daslice.kernels.target.frame import Frame


def in_turn(task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return [task(item) for item in items]


@dataclass(frozen=True)
class Density:
    """Values include the normalised log-prior, and are never NaN."""

    at: Callable[[Array], float]
    rows: Callable[[Array], Evaluations]
    prior: Frame | None
    each: Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]] = in_turn
    # An affine map of the residuals, whose squares make up the log-likelihood. None if they do not.
    misfit: Callable[[Array], Array] | None = None

    def changed(self, change: Callable[[Array, Any], Any]) -> "Density":
        """With the values change(points, values), which must take one point or one a row."""

        def rows(points: Array) -> Evaluations:
            values, residuals = self.rows(points)
            return Evaluations(change(points, values), residuals)

        return replace(self, at=lambda x: float(change(x, self.at(x))), rows=rows)


def exact_density(oracle: Oracle) -> Density:
    prior_at = log_prior_at(oracle.prior)

    def at(x: Array) -> float:
        return float(oracle.evaluate(x[None]).values[0]) + prior_at(x)

    def rows(points: Array) -> Evaluations:
        values, residuals = oracle.evaluate(points)
        return Evaluations(values + log_prior(oracle.prior, points), residuals)

    return Density(at, rows, oracle.prior, oracle.each, lambda residuals: residuals)


def log_prior_at(prior: Frame | None) -> Callable[[Array], float]:
    """`log_prior` for one point, without the cost of its constant."""
    if prior is None:
        return lambda x: 0.0
    peak = float(log_prior(prior, prior.centre[None])[0])

    def at(x: Array) -> float:
        w = prior.whiten(x)
        return peak - 0.5 * float(w.dot(w))

    return at


class Trace(NamedTuple):
    points: Array  # on (chain, record, dim)
    values: Array
    calls: int  # of all chains


class Mover(Protocol):
    @property
    def name(self) -> str: ...

    def move(
        self,
        density: Density,
        points: Array,
        values: Array,
        records: int,
        steps: int,
        generator: np.random.Generator,
    ) -> Trace:
        """Move a chain from each point, with `steps` steps before each record."""


def find_starts(
    density: Density, mode: Frame, count: int, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Scattered points, drawn toward the centre where the frame is too wide, and their values."""
    dim = len(mode.centre)
    peak = density.at(mode.centre)
    points, values = np.tile(mode.centre, (count, 1)), np.full(count, peak)
    waiting = np.arange(count)
    for attempt in range(24):
        scale = 0.4**attempt if peak > -math.inf else 1.0
        tried = mode.centre + scale * mode.colour(generator.standard_normal((len(waiting), dim)))
        seen = density.rows(tried).values
        good = seen > peak - dim - 5
        points[waiting[good]], values[waiting[good]] = tried[good], seen[good]
        if not len(waiting := waiting[~good]):
            break
    best = values.argmax()
    points[waiting], values[waiting] = points[best], values[best]
    return points, values
