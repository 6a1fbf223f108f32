"""One level's log-posterior, as the search and the learning see it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.evidence import log_prior
from daslice.kernels.inference.oracle import Evaluations, Level
from daslice.kernels.target.frame import Frame


@dataclass(frozen=True)
class Surface:
    evaluate: Callable[[Array], Evaluations]
    prior: Frame | None

    def __call__(self, points: Array) -> Array:
        return self.with_residuals(points)[0]

    def with_residuals(self, points: Array) -> tuple[Array, Array | None]:
        """Under Gaussian noise, the values are a constant less half the residuals' squares."""
        values, residuals = self.evaluate(points)
        if residuals is not None and self.prior is not None:
            residuals = np.column_stack([residuals, self.prior.whiten(points)])
        return values + log_prior(self.prior, points), residuals


def cheap_surface(level: Level, prior: Frame | None) -> Surface:
    def evaluate(points: Array) -> Evaluations:
        if level.residuals is None:
            return Evaluations(np.array([level.log_likelihood(x) for x in points]), None)
        residuals = np.array([level.residuals(x) for x in points])
        squares = (residuals**2).sum(axis=1)
        return Evaluations(np.where(squares < np.inf, -squares / 2, -np.inf), residuals)

    return Surface(evaluate, prior)
