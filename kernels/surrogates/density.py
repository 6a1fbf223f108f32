"""The one interface of the exact posterior and of every surrogate for it."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.surrogates.solver import Solver
from daslice.kernels.target.frame import Frame


class Values(NamedTuple):
    """What a density or a likelihood gives for a batch of points."""

    values: Array  # never NaN; -inf outside the support
    residuals: Array | None = None  # under Gaussian noise: (outputs - data) / sd, a row a point


class Density:
    """A log-posterior in the sampler's coordinates, with the normalised log-prior included.

    A subclass gives `evaluate`, and whatever else it can do better than the defaults.
    """

    prior: Frame | None

    def evaluate(self, points: Array) -> Values:
        raise NotImplementedError

    def __call__(self, points: Array) -> Array:
        return self.evaluate(points).values

    def at(self, x: Array) -> float:
        return float(self(x[None])[0])

    def each(self, task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Run independent tasks that evaluate this density, side by side where that gains."""
        return [task(item) for item in items]

    @property
    def misfit(self) -> Callable[[Array], Array] | None:
        """The affine map of the residuals whose squares make up the log-likelihood, if any."""
        return None


class Changed(Density):
    """Another density, with its values changed by `change`."""

    base: Density

    def change(self, points: Array, values: Any) -> Any:
        """Takes one point, or one a row."""
        raise NotImplementedError

    def evaluate(self, points: Array) -> Values:
        values, residuals = self.base.evaluate(points)
        return Values(self.change(points, values), residuals)

    def at(self, x: Array) -> float:
        return float(self.change(x, self.base.at(x)))

    def each(self, task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return self.base.each(task, items)

    @property
    def prior(self) -> Frame | None:  # type: ignore[override]
        return self.base.prior

    @property
    def misfit(self) -> Callable[[Array], Array] | None:
        return self.base.misfit


class Likelihood(Protocol):
    """One level of the user's model, at points in the sampler's coordinates."""

    @property
    def solver(self) -> Solver | None:
        """Its stored outputs, where it shows them."""

    @property
    def has_residuals(self) -> bool: ...

    def evaluate(self, points: Array, with_residuals: bool = False) -> Values:
        """The log-likelihood at each row, in parallel where there are workers."""

    def each(self, task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Run independent tasks that call `evaluate`, side by side where there are workers."""


class Level(NamedTuple):
    """A `Likelihood` that is a user's approximation, and is called in this process."""

    log_likelihood: Callable[[Array], float]  # -inf wherever it fails
    residuals: Callable[[Array], Array] | None  # under Gaussian noise; NaN wherever it fails

    @property
    def solver(self) -> None:
        return None

    @property
    def has_residuals(self) -> bool:
        return self.residuals is not None

    def each(self, task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return [task(item) for item in items]

    def evaluate(self, points: Array, with_residuals: bool = True) -> Values:
        """Under Gaussian noise, the log-likelihoods come from the residuals and lack a constant."""
        if self.residuals is None or not len(points):
            return Values(np.array([self.log_likelihood(x) for x in points]))
        residuals = np.array(np.broadcast_arrays(*map(self.residuals, points)))
        return Values(log_likelihoods_of(residuals), residuals)


def log_likelihoods_of(residuals: Array) -> Array:
    return np.fmax(-0.5 * np.einsum("ij,ij->i", residuals, residuals), -math.inf)


def log_prior(prior: Frame | None, points: Array) -> Array:
    """Normalised, at each row; 0 for a flat prior."""
    if prior is None:
        return np.zeros(len(points))
    squares = (prior.whiten(points) ** 2).sum(axis=1)
    return -(squares + points.shape[1] * math.log(2 * math.pi)) / 2 - prior.log_volume()
