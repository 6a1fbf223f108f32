"""A surrogate whose trend is a coarse solver: the user's level that promises the least cost."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.learning.transport_start import frame_of
from daslice.kernels.surrogates import costs
from daslice.kernels.surrogates.corrected_level import CorrectedLevel, Pairs, correct, extrapolate
from daslice.kernels.surrogates.density import Density, Level, Values, log_prior
from daslice.kernels.surrogates.solver import Solver
from daslice.kernels.surrogates.surrogate import Examples
from daslice.kernels.target.frame import Frame

_LEAST_PAIRS, _MOST_PAIRS = 96, 2000  # of exact and cheap evaluations, that a correction reads
_GOOD_ERROR = 0.175  # a level that is this close needs no help from a coarser one
_USELESS_ERROR = 10.0  # levels that are further off are ranked by their error alone
_SAMPLE_CALLS = 100.0  # of a cheap level for an effective sample, as a guess for pricing it
_HOLDERS_DISCOUNT = 0.8  # on the price of the level in use, since a change loses its warm-up


@dataclass(frozen=True)
class CoarseLevels(Density):
    """One of the user's levels, corrected by the exact evaluations."""

    levels: list[Level]  # coarsest first
    speeds: dict[int, float]  # of those that are faster than the exact level, by their index
    solver: Solver | None  # of the exact level
    chosen: CorrectedLevel
    index: int
    coarser: int | None = None  # the level that the chosen one is extrapolated from
    error: float = math.inf  # the sd of log(exact / chosen), at examples that were left out

    @classmethod
    def uncorrected(
        cls,
        levels: list[Level],
        speeds: dict[int, float],
        solver: Solver | None,
        prior: Frame | None,
    ) -> Self:
        finest = max(speeds)  # a coarser one may lead far astray until it is corrected
        return cls(levels, speeds, solver, CorrectedLevel(levels[finest], prior), finest)

    @property
    def description(self) -> str:
        name = "the approximation" if len(self.levels) == 1 else f"approximation {self.index}"
        text = f"{name}, {self.chosen.description}"
        if self.coarser is not None:
            text += f" and on those of approximation {self.coarser}"
        unused = [str(k) for k in range(len(self.levels)) if k not in (self.index, self.coarser)]
        left_out = f"; left out, as not paying: approximation {', '.join(unused)}" if unused else ""
        return f"{text} (the sd of its log-error is {self.error:.2g}{left_out})"

    @property
    def speed(self) -> float:
        """How many of its evaluations take the time of an exact one."""
        return 1 / sum(1 / self.speeds[k] for k in (self.index, self.coarser) if k is not None)

    @property
    def prior(self) -> Frame | None:  # type: ignore[override]
        return self.chosen.prior

    @property
    def misfit(self) -> Callable[[Array], Array] | None:
        return self.chosen.misfit

    def evaluate(self, points: Array) -> Values:
        return self.chosen.evaluate(points)

    def at(self, x: Array) -> float:
        return self.chosen.at(x)

    def refitted(self, examples: Examples, generator: np.random.Generator) -> Self:
        """Correct every level, and choose the one under which a sample would cost least."""
        in_bulk = max(int((examples.values > examples.floor).sum()), _LEAST_PAIRS)
        rows = np.sort(np.argsort(-examples.values)[:in_bulk])[-_MOST_PAIRS:]
        points, residuals = examples.points[rows], None
        if self.solver:
            residuals = self.solver.residuals(self.solver.outputs_at(points), points)
        exact = Values(examples.values[rows] - log_prior(self.prior, points), residuals)

        def price(candidate: Self) -> tuple[float, float]:
            if candidate.error > _USELESS_ERROR:
                return math.inf, candidate.error
            cost = costs.best_subchain(candidate.speed, candidate.error, _SAMPLE_CALLS).cost
            discount = _HOLDERS_DISCOUNT if candidate.index == self.index else 1.0
            return discount * cost, candidate.error

        return min(self._candidates(points, exact, "extrapolation" in examples.without), key=price)

    def _candidates(self, points: Array, exact: Values, each_alone: bool) -> Iterator[Self]:
        """Each level alone, and with the help of the one before it."""
        frame = Frame.diagonal(points.mean(axis=0), np.maximum(points.std(axis=0), 1e-150))
        if len(points) > 4 * points.shape[1]:
            frame = frame_of(points, frame)
        coarser = None
        for index in sorted(self.speeds):
            level = self.levels[index]
            plain = CorrectedLevel(level, self.prior)
            pairs = Pairs(points, level.evaluate(points), exact)
            alone, error = correct(plain, pairs, frame)
            yield replace(self, chosen=alone, index=index, coarser=None, error=error)
            if coarser is not None and level.residuals and error > _GOOD_ERROR:
                helped, error = extrapolate(plain, self.levels[coarser], pairs)
                yield replace(self, chosen=helped, index=index, coarser=coarser, error=error)
            coarser = None if each_alone else index
