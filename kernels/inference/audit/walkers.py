"""Walkers that seek high ratios of posterior to proposal, by short steps on the exact level.

They move under a bias, as in umbrella sampling (Torrie and Valleau 1977).
"""

import math

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.arrays import Array
from daslice.kernels.inference.audit.neighbourhoods import Neighbourhoods
from daslice.kernels.inference.audit.profiles import Crest, Profiler
from daslice.kernels.inference.evaluations import Evaluations
from daslice.kernels.learning.training_solves import farthest_first
from daslice.kernels.surrogates.proposal import Proposal

UNSEEN = 1.5  # in the log-ratio above that level: chains would not propose such a place at all
_SHORT, _LONG = 0.15, 1.5  # steps, in distances to a neighbour: longer ones fall off a ridge
_BIAS = 3.0  # the power of the ratio: a higher one draws walkers to tips that hold no mass
_CAP = 2.5  # in the log-ratio above the level, beyond which they spread out by mass alone
_CROSSING = 0.6  # of the steps in a missed place: these find its width, and the others its length
_FAR_ABOVE = 3.0  # the level, in the log-ratio: there the fit is not rough, but wrong
_HIGH = 7.0  # below the top: in many dimensions, a far tail is still as high as the bulk
_MOST_SEEN = 4000  # points, which bounds the time


class Walkers:
    """Points that move toward high ratios. They only explore, so no step need be reversible."""

    def __init__(
        self,
        evaluations: Evaluations,
        proposal: Proposal,
        level: float,
        lowest: float,
        count: int,
        generator: np.random.Generator,
    ) -> None:
        """`lowest` is the least log-posterior that is typical."""
        points, values = evaluations.posterior()
        self._lowest = min(lowest, values.max() - 1 - 4 * np.spacing(abs(values.max())))
        typical = np.flatnonzero(values > self._lowest)
        ratios = values[typical] - proposal(points[typical])
        # A fair sample of them, and those of the highest ratios.
        keys = np.where(ratios > level, 1 / 8, 1.0) * generator.random(len(typical))
        kept = np.sort(np.argsort(keys)[:_MOST_SEEN])
        self.points, self.values = points[typical[kept]], values[typical[kept]]
        self.ratios = ratios[kept]
        self._evaluations, self._proposal, self._level = evaluations, proposal, level
        self._generator = generator
        ends = count // 2
        self._places = np.resize([*self._spread_out(count - ends), *self._ends(ends)], count)

    def step(self) -> bool:
        """Along the local ridge, and away from a neighbour. Says whether it found high ratios."""
        generator, here, count = self._generator, self.points[self._places], len(self._places)
        near = Neighbourhoods(self.points).around(here, generator)[0]
        picks = np.array([generator.choice(own[len(own) > 1 :], 3) for own in near])
        behind, one, other = self.points[picks.T]
        lengths = np.exp(generator.uniform(math.log(_SHORT), math.log(_LONG), (count, 1)))
        ends = here + lengths * (here - behind + 0.3 * (one - other))
        crosses = (self.ratios[self._places] > self._level) & (generator.random(count) < _CROSSING)
        ends[crosses] = here[crosses] + self._differences(int(crosses.sum()))
        before, first = self.ratios.max(), len(self.points)
        moved = np.flatnonzero(self.evaluate(ends) > self._lowest)
        new = first + np.arange(len(moved))
        gains = self._scores(new) - self._scores(self._places[moved])
        taken = gains > -generator.exponential(size=len(moved))
        self._places[moved[taken]] = new[taken]
        is_rising = self.ratios.max() > max(before + 0.2, self._level - 1)
        return bool(is_rising or (self.ratios[first:] > self._level - 0.5).sum() >= count / 8)

    def _differences(self, count: int) -> Array:
        """Steps in a few parameters, as in DREAM (Vrugt et al. 2009).

        A missed place may be thin in some parameters, and as wide as the prior in others.
        """
        generator = self._generator
        one, other = self.points[generator.integers(len(self.points), size=(2, count))]
        keys = generator.random(one.shape)
        is_changed = keys <= np.maximum(keys.min(axis=1), generator.random(count) ** 2)[:, None]
        return is_changed * (one - other) * (_SHORT / 3) ** generator.random((count, 1))

    def count_places(self, log_mass: float) -> int:
        """That are as high as the bulk, far above the level, and an sd apart in some parameter.

        Many of them show a thin sheet in many dimensions, of which importance sampling about a
        few points would measure next to nothing.
        """
        if not (is_far := self.ratios > self._level + _FAR_ABOVE).any():
            return 0
        bulk = self._proposal.undefended.draw(200, self._generator)
        least = max(np.quantile(bulk.values, 0.1) + log_mass, self.values.max() - _HIGH)
        is_high = self.values > least
        left, count = self.points[is_far & is_high] / bulk.points.std(axis=0), 0
        while len(left):
            left, count = left[np.abs(left - left[0]).max(axis=1) > 1], count + 1
        return count

    def follow_ridges(self, count: int, log_mass: float, most_calls: float) -> list[Crest]:
        """From so many ends. Returns the crests at which the ratio is too high."""
        evaluations, proposal, level = self._evaluations, self._proposal, self._level
        profiler = Profiler(evaluations, proposal, level, self._lowest, log_mass, most_calls)
        ends, first = self.points[self._ends(count)], len(evaluations)
        near, factors = Neighbourhoods(self.points).around(ends, None)
        inwards = np.array([self.points[own].mean(axis=0) for own in near])
        crests = profiler.follow(ends, inwards, np.asarray(factors))
        points, values = evaluations.posterior(first)
        self._add(points[values > self._lowest], values[values > self._lowest])
        return [one for one in crests if one.value - proposal.at(one.point) > level + UNSEEN]

    def evaluate(self, points: Array) -> Array:
        """The log-posterior. Points that are typical join the others."""
        values, wanted = np.full(len(points), -np.inf), self._proposal.may_matter(points)
        values[wanted] = self._evaluations(points[wanted])
        self._add(points[values > self._lowest], values[values > self._lowest])
        return values

    def _add(self, points: Array, values: Array) -> None:
        self.points, self.values = np.vstack([self.points, points]), np.append(self.values, values)
        self.ratios = np.append(self.ratios, values - self._proposal(points))

    def _scores(self, rows: NDArray[np.intp]) -> Array:
        return self.values[rows] + _BIAS * np.minimum(self.ratios[rows], self._level + _CAP)

    def _ends(self, count: int) -> list[int]:
        """The outermost high points. A fit that has learnt a ridge's cut shows no ratio there."""
        high = np.flatnonzero(self.values >= np.quantile(self.values, 0.3))
        z = self.points[high] / np.maximum(self.points.std(axis=0), 1e-300)
        order = farthest_first(z, np.ones(len(z)), count + 1, [int(self.values[high].argmax())])
        return high[order[1:] or order].tolist()

    def _spread_out(self, count: int) -> NDArray[np.intp]:
        """Points of the highest ratios, but not many from one place."""
        best = np.argsort(-self.ratios)
        z = self.points[best] / np.maximum(self.points.std(axis=0), 1e-300)
        ranks, chosen = np.arange(len(best)), [0]
        nearest = np.abs(z - z[0]).max(axis=1)
        while len(chosen) < min(count, len(best)):
            # A point twice as far from the others may rank four times as low.
            chosen.append(int(np.argmax(np.minimum(nearest, 1.0) ** 2 / (ranks + count))))
            nearest = np.minimum(nearest, np.abs(z - z[chosen[-1]]).max(axis=1))
        return best[chosen]
