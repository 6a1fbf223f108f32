"""The last resort: the surrogate that is the posterior itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.surrogates.density import Density, Likelihood, Values, log_prior
from daslice.kernels.surrogates.surrogate import Examples
from daslice.kernels.target.frame import Frame


@dataclass(frozen=True)
class ExactLevel(Density):
    """The posterior as its own surrogate. Each call is paid for, and each proposal is accepted."""

    likelihood: Likelihood
    prior: Frame | None

    description = "the exact level alone"

    def evaluate(self, points: Array) -> Values:
        values, residuals = self.likelihood.evaluate(points, with_residuals=True)
        return Values(values + log_prior(self.prior, points), residuals)

    def __call__(self, points: Array) -> Array:
        return self.likelihood.evaluate(points).values + log_prior(self.prior, points)

    def each(self, task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return self.likelihood.each(task, items)

    @property
    def misfit(self) -> Callable[[Array], Array] | None:
        return (lambda residuals: residuals) if self.likelihood.has_residuals else None

    def refitted(self, examples: Examples, generator: np.random.Generator) -> Self:
        return self
