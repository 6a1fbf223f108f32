"""One parameter's prior, as a map from standard normal coordinates to the user's units."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Protocol

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.errors import InputError
from daslice.kernels.target.frame import Frame
from daslice.kernels.target.gaussian import Gaussian, prior_frame

FARTHEST = 37.0  # normal standard deviations, beyond which a tail's probability underflows


class PriorMap(Protocol):
    """Both maps take and give a row a point."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def size(self) -> int:
        """The number of coordinates."""

    def values(self, u: Array) -> Array: ...

    def coordinates(self, values: Array) -> Array:
        """Not finite outside the support."""


@dataclass(frozen=True)
class Periodic:
    """A uniform prior on a circle: `low` and `high` are the same point."""

    low: float
    high: float

    def __post_init__(self) -> None:
        real = isinstance(self.low, Real) and isinstance(self.high, Real)
        if not (real and -math.inf < self.low < self.high < math.inf):
            raise InputError(f"Periodic needs finite numbers with low < high, not {self!r}")

    def at(self, turns: Array) -> Array:
        values = self.low + (self.high - self.low) * (turns % 1)
        return np.where(values < self.high, values, self.low)

    def turns(self, values: Array) -> Array:
        inside = (self.low <= values) & (values <= self.high)
        return np.where(inside, (values - self.low) / (self.high - self.low), np.nan)


@dataclass(frozen=True)
class Angle:
    """A circle as the direction of two coordinates, so that a chain can go round it."""

    circle: Periodic
    shape, size = (), 2

    def values(self, u: Array) -> Array:
        return self.circle.at(np.arctan2(u[:, 1], u[:, 0]) / math.tau)

    def coordinates(self, values: Array) -> Array:
        angles = math.tau * self.circle.turns(values)
        return np.column_stack([np.cos(angles), np.sin(angles)])


@dataclass(frozen=True)
class CutCircle:
    """A circle cut open into one coordinate, which is easier to fit."""

    circle: Periodic
    cut: float = 0.0  # in turns
    shape, size = (), 1

    def values(self, u: Array) -> Array:
        return self.circle.at(self.cut + special.ndtr(u[:, 0]))

    def coordinates(self, values: Array) -> Array:
        turns = (self.circle.turns(values) - self.cut) % 1
        return special.ndtri(np.clip(turns, 1e-3, 1 - 1e-3))[:, None]

    def cut_away_from(self, value: float) -> "CutCircle":
        # Not quite opposite, where symmetry often puts a second mode.
        return replace(self, cut=float(self.circle.turns(np.array(value)) + 0.41) % 1)


@dataclass(frozen=True)
class Normal:
    frame: Frame
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return len(self.frame.centre)

    def values(self, u: Array) -> Array:
        return (self.frame.centre + self.frame.colour(u)).reshape(len(u), *self.shape)

    def coordinates(self, values: Array) -> Array:
        return self.frame.whiten(values.reshape(len(values), -1))


class Quantiles:
    """Any continuous distribution. Each half goes by its own tail, which keeps the digits."""

    def __init__(self, distribution: Any) -> None:
        is_frozen = hasattr(distribution, "ppf")
        names = ("ppf", "isf", "cdf", "sf") if is_frozen else ("icdf", "iccdf", "cdf", "ccdf")
        self._distribution, self._names = distribution, names
        self.median = np.asarray(getattr(distribution, names[0])(0.5), dtype=np.float64)
        self.shape, self.size = self.median.shape, self.median.size
        low, high = (np.asarray(end, dtype=np.float64) for end in distribution.support())
        self._support = low, high
        self._inside = np.nextafter(low, np.inf), np.nextafter(high, -np.inf)

    def values(self, u: Array) -> Array:
        u = u.reshape(len(u), *self.shape)
        tails, upper = special.ndtr(-np.minimum(np.abs(u), FARTHEST)), u > 0
        if upper.all() or not upper.any():
            return np.clip(self._call(int(upper.any()), tails), *self._inside)
        return np.clip(np.where(upper, self._call(1, tails), self._call(0, tails)), *self._inside)

    def coordinates(self, values: Array) -> Array:
        below, above = self._call(2, values), self._call(3, values)
        # A start on a bound moves just inside it.
        on_bound = (values == self._support[0]) | (values == self._support[1])
        u = special.ndtri(np.where(on_bound, 1e-6, np.minimum(below, above)))
        inside = (self._support[0] < values) & (values < self._support[1])
        u = np.where(inside, np.maximum(u, -FARTHEST), u)
        return np.where(below < above, u, -u).reshape(len(values), -1)

    def _call(self, method: int, argument: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(getattr(self._distribution, self._names[method])(argument))


class Flat(Quantiles):
    """The commonest priors have closed forms, which take a tenth of SciPy's time."""

    def values(self, u: Array) -> Array:
        u, (low, high) = u.reshape(len(u), *self.shape), self._support
        inward = (high - low) * special.ndtr(-np.minimum(np.abs(u), FARTHEST))
        return np.clip(np.where(u > 0, high - inward, low + inward), *self._inside)


class LogNormal(Quantiles):
    def __init__(self, distribution: Any) -> None:
        super().__init__(distribution)
        self._scale = self.median - self._support[0]
        self._sd = np.log((distribution.ppf(special.ndtr(1)) - self._support[0]) / self._scale)

    def values(self, u: Array) -> Array:
        logs = self._sd * np.clip(u.reshape(len(u), *self.shape), -FARTHEST, FARTHEST)
        return np.clip(
            self._support[0] + self._scale * np.exp(np.minimum(logs, 600)), *self._inside
        )


def prior_map(name: str, prior: Any, cut_circles: bool) -> PriorMap:
    """Refuses, by the parameter's name, what is no continuous distribution."""
    if isinstance(prior, Periodic):
        return CutCircle(prior) if cut_circles else Angle(prior)
    if type(prior).__name__ == "multivariate_normal_frozen":
        prior = Gaussian(prior.mean, prior.cov)
    if isinstance(prior, Gaussian):
        return _normal(prior, np.broadcast_shapes(prior.mean.shape, prior.cov.shape[:1]))
    kinds = {kind.__name__ for kind in type(getattr(prior, "dist", prior)).__mro__}
    if kinds & {"rv_discrete", "DiscreteDistribution"}:
        raise InputError(
            f"the prior of {name!r} is discrete, and daslice samples continuous parameters only. "
            "Sum the likelihood over that parameter."
        )
    has_quantiles = hasattr(prior, "support") and (hasattr(prior, "ppf") or hasattr(prior, "icdf"))
    if not has_quantiles or isinstance(prior, type) or getattr(prior, "numargs", False):
        raise InputError(
            f"the prior of {name!r} must be a continuous scipy.stats distribution of one variable "
            "with its parameters given, such as stats.norm(0, 1), or a multivariate normal or "
            f"daslice.Periodic; not {prior!r:.80}"
        )
    quantiles = Quantiles(prior)
    if not quantiles.size or not np.isfinite(quantiles.median).all():
        raise InputError(f"the prior of {name!r} has invalid parameters: its median is not finite")
    if kinds & {"norm_gen", "Normal"}:
        sd = prior.std() if hasattr(prior, "std") else prior.standard_deviation()
        variances = np.broadcast_to(sd, quantiles.shape).ravel() ** 2
        return _normal(Gaussian(quantiles.median.ravel(), variances), quantiles.shape)
    closed = (
        Flat
        if kinds & {"uniform_gen", "Uniform"}
        else LogNormal
        if "lognorm_gen" in kinds
        else None
    )
    return closed(prior) if closed else quantiles


def _normal(prior: Gaussian, shape: tuple[int, ...]) -> Normal:
    frame = prior_frame(prior, math.prod(shape))
    assert frame is not None
    return Normal(frame, shape)
