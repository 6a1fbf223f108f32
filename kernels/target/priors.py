"""One parameter's prior, as a map from standard normal coordinates to the user's units."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array, finite_array
from daslice.kernels.errors import InputError
from daslice.kernels.target.frame import Frame
from daslice.kernels.target.gaussian import Gaussian, prior_frame
from daslice.kernels.target.quantiles import Flat, LogNormal, Quantiles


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


class Dirichlet:
    """Shares that sum to 1, by stick-breaking: each takes a beta-distributed part of the rest."""

    def __init__(self, alpha: Array) -> None:
        from scipy import stats

        self.shape, self.size = alpha.shape, len(alpha) - 1
        later = _sums_from(alpha)[1:]
        # 1 - taken would lose the digits of a small rest.
        self._taken = Quantiles(stats.beta(alpha[:-1], later))
        self._left = Quantiles(stats.beta(later, alpha[:-1]))

    def values(self, u: Array) -> Array:
        shares = np.ones((len(u), *self.shape))
        shares[:, 1:] = np.cumprod(self._left.values(-u), axis=1)
        shares[:, :-1] *= self._taken.values(u)
        return np.maximum(shares, np.finfo(float).tiny)

    def coordinates(self, values: Array) -> Array:
        rests = _sums_from(values)
        with np.errstate(all="ignore"):
            taken = np.where(rests > 0, values / rests, 0.5)[:, :-1]
            left = np.where(rests[:, :-1] > 0, rests[:, 1:] / rests[:, :-1], 0.5)
        u = np.where(taken < 0.5, self._taken.coordinates(taken), -self._left.coordinates(left))
        inside = (values >= 0).all(axis=1) & (np.abs(rests[:, 0] - 1) < 1e-6)
        return np.where(inside[:, None], u, np.nan)

    def is_cut_off(self, u: Array) -> bool:
        return self._taken.is_cut_off(u) or self._left.is_cut_off(-u)


def _sums_from(values: Array) -> Array:
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]


def element_count(prior: Any) -> int:
    """From the shapes of a prior's arguments alone, since its map may not fit into memory."""
    if isinstance(prior, tuple):
        arguments = list(prior)
    elif isinstance(prior, Gaussian):
        arguments = [prior.mean, prior.cov[0] if prior.cov.ndim > 1 else prior.cov]
    elif hasattr(prior, "kwds"):
        arguments = [*prior.args, *prior.kwds.values()]
    elif hasattr(prior, "icdf") and not isinstance(prior, type):
        arguments = list(prior.support())
    else:
        arguments = [getattr(prior, "alpha", 0.0)]
    try:
        return math.prod(np.broadcast_shapes(*map(np.shape, arguments)))
    except ValueError:  # which `prior_map` explains
        return 1


def prior_map(name: str, prior: Any, cut_circles: bool) -> PriorMap:
    """Refuses, by the parameter's name, what is no continuous distribution."""
    if isinstance(prior, Periodic):
        return CutCircle(prior) if cut_circles else Angle(prior)
    if isinstance(prior, tuple) and len(prior) == 2:
        return _uniform(name, *prior)
    if type(prior).__name__ == "dirichlet_frozen":
        alpha = finite_array(prior.alpha, f"the concentrations of {name!r}")
        if len(alpha) < 2:
            raise InputError(f"the Dirichlet prior of {name!r} needs at least two shares")
        return Dirichlet(alpha)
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
            "with its parameters given, such as stats.norm(0, 1); a multivariate normal, a "
            "Dirichlet or daslice.Periodic; a tuple (low, high); or a number to hold it fixed. "
            f"It is {prior!r:.80}"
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


def _uniform(name: str, *ends: Any) -> Flat:
    from scipy import stats

    low, high = (finite_array(end, f"the range of {name!r}") for end in ends)
    if (low.ndim and high.ndim and low.shape != high.shape) or not (low < high).all():
        raise InputError(f"the range of {name!r} must be (low, high) with low < high, not {ends}")
    return Flat(stats.uniform(low, high - low))


def _normal(prior: Gaussian, shape: tuple[int, ...]) -> Normal:
    frame = prior_frame(prior, math.prod(shape))
    assert frame is not None
    return Normal(frame, shape)
