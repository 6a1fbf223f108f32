"""Measure a surrogate's error by exact evaluations that it was not fitted to.

The same points give importance-sampling estimates under the posterior and under the surrogate.
Their difference is the error, and its noise shrinks with the error itself, as with a control
variate (Owen 2013, section 9.10).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.inference.evidence import UNKNOWN, Evidence, log_mean_of_moments
from daslice.kernels.surrogates.proposal import Draws, Proposal

_TAILS = np.array([0.05, 0.95])
_RISK = 0.05  # that a bound is too low, shared among all looks
LEAST_POINTS = 12  # fewer measure nothing
# Over the number of points, the allowance for faults that none of them has met. A smooth fault
# shows far from where it is worst. A jump does not: by the rule of three it may spoil a mass of
# 3 / n, all of it in one tail.
_UNSAMPLED, _UNSAMPLED_JUMP = 0.5, 3 / math.sqrt(0.05 * 0.95)
_SUMMARY_DRAWS = 600  # they only set the units and the thresholds of the errors


class Units(NamedTuple):
    """The location, scale and tail quantiles of each parameter under the surrogate."""

    means: Array
    sds: Array
    quantiles: Array  # on (tail, parameter)

    @classmethod
    def of(cls, parameters: Array) -> "Units":
        sds = parameters.std(axis=0)
        quantiles = np.quantile(parameters, _TAILS, axis=0)
        return cls(parameters.mean(axis=0), np.where(sds > 0, sds, math.inf), quantiles)

    def features(self, parameters: Array) -> Array:
        """Each parameter, and whether it is below each quantile, with mean 0 and sd 1."""
        below = (parameters[:, None] < self.quantiles) - _TAILS[:, None]
        below = below * np.isfinite(self.sds) / np.sqrt(_TAILS * (1 - _TAILS))[:, None]
        standardised = np.nan_to_num((parameters - self.means) / self.sds, posinf=1e9, neginf=-1e9)
        return np.hstack([standardised, *below.swapaxes(0, 1)])


@dataclass(frozen=True)
class CheckedSurrogate:
    """A surrogate with its measured error.

    The surrogate is the proposal without its defences. The points that measure it are drawn with
    them, so that they look wider.
    """

    route: str
    proposal: Proposal
    units: Units
    points: Array
    log_exact_weights: Array  # at each: log(posterior / proposal)
    log_own_weights: Array  # and log(surrogate / proposal)
    shifts: Array  # the estimated error of each feature's mean
    noises: Array  # and its standard error
    unseen: Array  # what the mass that an audit has found adds to each feature's mean
    missed: float = 0.0  # that mass
    jump: float = 0.0  # the largest share by which the posterior is known to jump near its bulk
    is_audited: bool = False  # as closely as a tolerance needs
    tails: Literal["unchecked", "checked", "unmeasured"] = "unchecked"  # by any audit
    look: int = 1  # how many times the run has come close to stopping, this one included

    @classmethod
    def unchecked(
        cls,
        route: str,
        proposal: Proposal,
        parameters: Callable[[Array], Array],
        generator: np.random.Generator,
    ) -> "CheckedSurrogate":
        points = proposal.undefended.draw(_SUMMARY_DRAWS, generator).points
        units = Units.of(parameters(points))
        zeros = np.zeros(3 * len(units.means))
        none = np.empty(0)
        return cls(route, proposal, units, points[:0], none, none, zeros, zeros + math.inf, zeros)

    @property
    def count(self) -> int:
        """Of the exact evaluations that have measured it."""
        return len(self.points)

    def with_draws(
        self, points: Array, values: Array, parameters: Callable[[Array], Array]
    ) -> "CheckedSurrogate":
        """Further draws from the proposal, and their log-posterior."""
        proposed, own = self.proposal(points), self.proposal.undefended(points)
        grown = replace(
            self,
            points=np.vstack([self.points, points]),
            log_exact_weights=np.append(self.log_exact_weights, values - proposed),
            log_own_weights=np.append(self.log_own_weights, own - proposed),
        )
        if (weights := grown._weights()) is None:
            return grown
        features = self.units.features(parameters(grown.points))
        means = weights @ features / len(features)
        exact, own = weights[:, :, None] * (features - means[:, None])
        # A tail holds few of the points, so its errors are taken to be no less than the usual.
        variances = np.maximum((exact - own).var(axis=0), np.var(weights[0] - weights[1]))
        noises = np.sqrt(variances / (len(features) - 1))
        return replace(grown, shifts=means[0] - means[1], noises=noises)

    def with_missed(self, parameters: Array, masses: Array) -> "CheckedSurrogate":
        """With the mass that an audit has found at these parameters, beyond the surrogate's."""
        unseen = masses @ self.units.features(parameters) / (1 + masses.sum())
        return replace(self, unseen=unseen, missed=float(masses.sum()))

    @property
    def estimate(self) -> float:
        """The largest error, with no margin for chance."""
        return float(np.abs(self.shifts + self.unseen).max())

    @property
    def log_mean_ratio(self) -> float:
        """Of the posterior to the surrogate."""
        exact, own = special.logsumexp([self.log_exact_weights, self.log_own_weights], axis=1)
        return float(exact - own)

    def bound(self, draws: int, further: int = 0) -> float:
        """On the error of so many draws from the surrogate, or as expected after further points.

        Look k takes a risk of 5% / (k (k + 1)). These sum to 5%, however many looks there are.
        """
        if self.count < LEAST_POINTS:
            return math.inf
        risk, count = _RISK / (self.look * (self.look + 1)), self.count + further
        margin = -special.stdtrit(count / 4, risk)  # a few points carry the variance
        shifts, noises, shrinkage = np.abs(self.shifts), self.noises, math.sqrt(self.count / count)
        shifts = shifts - (1 - shrinkage) * np.minimum(shifts, 2 * noises)  # what may be chance
        # Its own draws err in every feature, so the worst of them counts.
        own = -special.ndtri(_RISK / 2 / len(self.unseen)) / math.sqrt(draws)
        known = shifts + np.abs(self.unseen) + max(_UNSAMPLED, _UNSAMPLED_JUMP * self.jump) / count
        return float((known + np.hypot(margin * shrinkage * noises, own)).max())

    def resampled_points(self) -> Array:
        """Those that measured it, repeated in proportion to their weight under the posterior."""
        if not np.isfinite(self.log_exact_weights).any():
            return self.points[:0]
        ends = np.round(np.cumsum(special.softmax(self.log_exact_weights)) * self.count)
        return np.repeat(self.points, np.diff(ends, prepend=0).astype(int), axis=0)

    def evidence(self, draws: Draws) -> Evidence:
        """The surrogate's integral, by these draws from it, times the mean ratio to it."""
        if (weights := self._weights()) is None:
            return UNKNOWN
        error = float(np.std(weights[0] - weights[1])) / math.sqrt(self.count - 1)
        ratio = Evidence(self.log_mean_ratio, math.hypot(error, self.missed))
        return log_mean_of_moments(draws.moments).times(ratio)

    def _weights(self) -> Array | None:
        """For the posterior and for the surrogate, each with a mean of 1."""
        logs = np.array([self.log_exact_weights, self.log_own_weights])
        if self.count < LEAST_POINTS or not np.isfinite(logs).any(axis=1).all():
            return None
        return np.asarray(self.count * special.softmax(logs, axis=1))
