"""A fit as a proposal that gives independent draws, by rejection sampling (von Neumann 1951).

The fit is held between two multiples of its envelope. The upper bound makes rejection exact. The
lower one makes the proposal defensive (Hesterberg 1995): it is positive wherever the prior is.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.surrogates.density import Density, Values, log_prior
from daslice.kernels.surrogates.surrogate import Regression
from daslice.kernels.target.frame import Frame

_BLOCK = 1024
_PRIOR_SHARE = 0.02  # of the envelope: it bounds the ratio of a bounded likelihood
_LEAST = 0.1  # times the envelope: more wastes calls on a good fit, less guards a poor one worse
_RULED_OUT = 25.0  # in the log-density, below the bulk
_HEADROOM = 3.0  # above the best log-likelihood seen, which the true top may exceed
_SPARE = 1.0  # above the highest height seen, for rarer ones
_CANDIDATES_A_HEIGHT = 256  # for the fit's mass, to within some 5%


class Draws(NamedTuple):
    """Independent draws from a proposal, a row each."""

    points: Array
    values: Array  # of the proposal
    moments: Array  # of the candidates' ratios to the envelope: count, sum, and sum of squares


@dataclass(frozen=True)
class Proposal(Density):
    """A regression between its two bounds, scaled so that its integral is near 1.

    A *height* is the log of its ratio to the envelope.
    """

    fit: Regression
    prior: Frame | None
    best_log_likelihood: float
    log_mass: float = 0.0  # of the fit
    least: float = -math.inf
    most: float = math.inf
    typical: float = 0.0  # its log-density in the bulk
    is_hollow: bool = False  # whether next to none of the envelope's draws meet the fit

    @classmethod
    def around(
        cls, fit: Regression, best_log_likelihood: float, generator: np.random.Generator
    ) -> "Proposal":
        free, heights = cls(fit, fit.prior, best_log_likelihood), np.empty(0)
        wanted = 2.0 * _BLOCK
        while len(heights) < wanted:
            more = [free._heights(free._candidates(generator))[0] for _ in range(2)]
            heights = np.concatenate([heights, *more])
            # A few wild extrapolations must not set the mass.
            ordered = np.sort(np.fmax(heights, -1e300))
            top = ordered[-max(10, len(ordered) // 1000)]
            top = ordered[-1] + _SPARE if fit.extrapolates else top
            for _ in range(4):  # nor what the upper bound will cut off
                log_mass = special.logsumexp(np.minimum(ordered, top), b=1 / len(ordered))
                top = min(top, log_mass + math.log(fit.most_height))
            most = top - log_mass + 0.25
            wanted = _CANDIDATES_A_HEIGHT * math.exp(most)
        # A fit that errs is too light in places, and gets more of the envelope's protection.
        least = math.log(_LEAST + min(fit.error, 0.5))
        new = replace(free, log_mass=float(log_mass), least=least, most=max(float(most), least))
        kept = np.exp(np.minimum(ordered - top, 0))[ordered > -1e300].sum() / len(ordered)
        typical = float(np.median(new.draw(16, generator).values))
        return replace(new, typical=typical, is_hollow=bool(kept < 0.2 / fit.most_height))

    @property
    def undefended(self) -> "Proposal":
        """The fit itself, but for its upper bound. A hollow one could not be drawn from."""
        return self if self.is_hollow else replace(self, least=-math.inf)

    def evaluate(self, points: Array) -> Values:
        blocks = np.array_split(points, max(1, -(-len(points) // _BLOCK)))
        return Values(np.concatenate([np.add(*self._heights(block)) for block in blocks]))

    def draw(self, count: int, generator: np.random.Generator) -> Draws:
        points: list[Array] = []
        values, moments = [], np.zeros(3)
        while not points or sum(map(len, points)) < count:
            candidates = self._candidates(generator)
            heights, envelope = self._heights(candidates)
            kept = heights - self.most > -generator.exponential(size=_BLOCK)
            points.append(candidates[kept])
            values.append((heights + envelope)[kept])
            moments += (_BLOCK, np.exp(heights).sum(), np.exp(2 * heights).sum())
        return Draws(np.concatenate(points)[:count], np.concatenate(values)[:count], moments)

    def log_integral(self, generator: np.random.Generator) -> float:
        """Roughly, from one block of candidates."""
        count, total, _ = self.draw(0, generator).moments
        return float(np.log(total / count))

    def may_matter(self, points: Array) -> NDArray[np.bool_]:
        """Whether each is a point, and one that the prior alone does not rule out."""
        return np.isfinite(points).all(axis=1) & (self._ceiling(points) > self.typical - _RULED_OUT)

    def _ceiling(self, points: Array) -> Array:
        """The posterior is hardly above the prior times the best likelihood.

        So the model is not called absurdly far outside its prior.
        """
        if self.prior is None:
            return np.full(len(points), math.inf)
        return log_prior(self.prior, points) + self.best_log_likelihood + _HEADROOM - self.log_mass

    def _candidates(self, generator: np.random.Generator) -> Array:
        if self.prior is None:
            return generator.permutation(self.fit.draw_envelope(_BLOCK, generator))
        count = generator.binomial(_BLOCK, _PRIOR_SHARE)
        normals = generator.standard_normal((count, len(self.prior.centre)))
        from_prior = self.prior.centre + self.prior.colour(normals)
        return generator.permutation(
            np.vstack([self.fit.draw_envelope(_BLOCK - count, generator), from_prior])
        )

    def _heights(self, points: Array) -> tuple[Array, Array]:
        """And the envelope's log-density."""
        fit, envelope = self.fit.with_envelope(points)
        if self.prior:
            prior = log_prior(self.prior, points) + math.log(_PRIOR_SHARE)
            envelope = np.logaddexp(envelope + math.log(1 - _PRIOR_SHARE), prior)
        heights = np.fmax(fit - self.log_mass - envelope, -1e300)
        heights = np.clip(heights, self.least, self.most)
        heights = np.fmin(heights, self._ceiling(points) - envelope)
        # A draw that overflowed is no point at all.
        is_point = np.isfinite(envelope)
        return np.where(is_point, heights, -np.inf), np.where(is_point, envelope, 0.0)
