"""Search on the cheapest level that can be believed, and let the exact one say what matters."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.errors import SamplingError
from daslice.kernels.inference.evaluations import Evaluations
from daslice.kernels.inference.oracle import Oracle
from daslice.kernels.inference.search import stopping
from daslice.kernels.inference.search.climb import Start
from daslice.kernels.inference.search.local_shape import FEW_DIMENSIONS
from daslice.kernels.inference.search.multistart import Multistart
from daslice.kernels.inference.search.optimum import Optimum
from daslice.kernels.inference.settings import Goal, Settings

_LEAST_WAVE = 30  # calls a dimension: with fewer, no climb of a wave would arrive
_CHECKED_HOLES = 8
_MOST_OUTWARD_DIMENSIONS = 50  # beyond, the look along every axis costs more than a climb


@dataclass
class Search:
    """The multistart on the exact level, and how many calls it may take."""

    oracle: Oracle
    settings: Settings
    multistart: Multistart
    has_looked_outward: bool = False
    side_climbs: int = 0  # from better points that later steps came upon
    was_on_approximation: bool = False  # then the exact level only confirms what was found there
    doubt: str = ""  # the warning of that search, if it was unsure

    @classmethod
    def new(
        cls, oracle: Oracle, settings: Settings, evaluations: Evaluations, starts: Array
    ) -> "Search":
        prior = oracle.prior
        reach = prior.scales() if prior else np.maximum(np.abs(starts).max(axis=0), 1.0)
        given = evaluations.circles.unrolled(starts)
        return cls(oracle, settings, Multistart(evaluations, reach, given, settings.without))

    @property
    def modes(self) -> list[Optimum]:
        return self.multistart.modes

    def is_finished(self, goal: Goal) -> bool:
        """Under a larger budget or another goal, a finished search may go on."""
        return bool(self.multistart.optima) and self._has_climbed(goal) and self.has_looked_outward

    def advance(self, goal: Goal, generator: np.random.Generator) -> None:
        """One wave of climbs."""
        found = self.multistart
        if not (found.optima or found.pending):
            self._begin(goal, generator)
        elif not self._has_climbed(goal):
            least = self._least_allowance() if found.pending else 0
            found.advance(max(self._allowance(goal) - found.calls, least), generator)
        else:
            self.has_looked_outward = True
            if self.oracle.dim <= self._least_allowance() / 4:
                self._look_outward(found)

    def has_mode_beyond(self, fitted: list[Optimum]) -> bool:
        """Whether a mode is far from all of these, or much heavier."""
        circles = self.multistart.evaluations.circles

        def is_fitted(mode: Optimum) -> bool:
            squares = min(old.squares(mode.frame.centre, circles) for old in fitted)
            return mode.log_mass < fitted[0].log_mass + 3 and squares < 7 + 2 * self.oracle.dim

        new = [mode for mode in self.modes if not any(mode is old for old in fitted)]
        return not fitted or not all(map(is_fitted, new))

    def notice_better_point(self) -> None:
        """One that another step has met is climbed from, if the optima are the exact level's."""
        are_exact = not self.was_on_approximation or self.oracle.dim <= FEW_DIMENSIONS
        if are_exact and self.side_climbs < self.settings.most_side_climbs:
            self.side_climbs += self.multistart.notice_better_point()

    def warnings(self, goal: Goal, optima: list[Optimum]) -> list[str]:
        """`optima` are those that remain apart once the draws have shown which are connected."""
        if self.was_on_approximation:
            return [self.doubt] if self.doubt else []
        found, texts = replace(self.multistart, optima=optima), []
        if found.unusable_starts:
            texts.append("The log-likelihood is -inf at a start in x0, so it was not used.")
        if goal.search == "local" or not optima or not stopping.is_unsure(found):
            return texts
        allowance = self._allowance(goal)
        if allowance >= stopping.most_calls(self.oracle.dim):
            return [*texts, _unsure(found)]
        is_of_budget = allowance == self.settings.search_share * self.oracle.budget
        cause = "max_evals" if is_of_budget else "search="
        return [
            *texts,
            f"The search is unfinished: {cause} cut it short, so a mode may be missing.",
        ]

    def _allowance(self, goal: Goal) -> float:
        budget = self.oracle.budget
        if isinstance(goal.search, int):
            return min(goal.search, 0.8 * budget)
        return min(stopping.most_calls(self.oracle.dim), self.settings.search_share * budget)

    def _least_allowance(self) -> float:
        """For a climb that must be made, whatever the search has spent."""
        share = 0.15 if self.multistart.optima else 0.5  # all else builds on the first
        return min(stopping.usual_calls(self.oracle.dim), share * self.oracle.calls_left)

    def _has_climbed(self, goal: Goal) -> bool:
        found, dim = self.multistart, self.oracle.dim
        if found.pending:
            return bool(found.optima) and self._least_allowance() < 3 * dim
        if self.was_on_approximation or goal.search == "local":
            return True
        if self._allowance(goal) - found.calls < _LEAST_WAVE * dim:
            return True
        return goal.search == "auto" and stopping.is_enough(found)

    def _look_outward(self, found: Multistart) -> None:
        is_wanted = "outward-look" not in self.settings.without
        if is_wanted and self.oracle.prior and self.oracle.dim <= _MOST_OUTWARD_DIMENSIONS:
            found.look_outward()

    def _begin(self, goal: Goal, generator: np.random.Generator) -> None:
        found = self.multistart
        cheap = self._on_approximation(goal, generator) if self.oracle.levels else None
        if cheap and self._take_over(cheap):
            self.was_on_approximation = self.has_looked_outward = True
            if goal.search != "local" and stopping.is_unsure(cheap):
                self.doubt = _unsure(cheap)
            return
        found.begin(self._allowance(goal), generator)
        if not found.pending:
            raise SamplingError(
                f"the log-likelihood is -inf, a constant floor, or fails, at all {found.calls:,} "
                "points tried. Give an x0 in the posterior's bulk."
            )

    def _on_approximation(self, goal: Goal, generator: np.random.Generator) -> Multistart | None:
        exact, dim = self.multistart, self.oracle.dim
        level, circles = self.oracle.levels[-1], exact.evaluations.circles
        evaluations = Evaluations.empty(level, self.oracle.prior, circles, dim)
        cheap = Multistart(evaluations, exact.reach, exact.given, exact.without)
        most = stopping.most_calls(dim)

        def wants_more() -> bool:
            return bool(cheap.optima) and goal.search != "local" and not stopping.is_enough(cheap)

        with suppress(SamplingError):  # a poor approximation may be improper
            cheap.begin(most, generator)
            while cheap.calls < most and (cheap.pending or wants_more()):
                cheap.advance(most - cheap.calls, generator)
            if cheap.optima:
                self._look_outward(cheap)
                if cheap.pending:
                    cheap.advance(most, generator)
        return cheap if cheap.optima else None

    def _take_over(self, cheap: Multistart) -> bool:
        """Not if the two levels' supports differ, for a mode could hide in the difference."""
        found, is_small = self.multistart, self.oracle.dim <= FEW_DIMENSIONS
        landscape = found.landscape
        holes = cheap.holes[: None if is_small else cheap.unusable_starts]
        values = landscape(np.array([one.frame.centre for one in cheap.optima]))
        if not values.max() > -math.inf:
            return False
        if holes and (landscape(np.array(holes[:_CHECKED_HOLES])) > -math.inf).any():
            return False
        found.evaluations.plateau = cheap.evaluations.plateau
        pairs = zip(cheap.optima, values.tolist(), strict=True)
        tops = [(one, value) for one, value in pairs if value > -math.inf]
        if is_small:
            found.pending = [Start(one.frame.centre, value, one.frame) for one, value in tops]
            if len(found.given) > 1:
                found.pending += found.given_starts()
            return True
        # The approximation's error may be what makes a mode look negligible.
        heavy = cheap.modes
        found.optima = [
            Optimum(one.frame, value, one.climbs, is_kept=any(one is mode for mode in heavy))
            for one, value in tops
        ]
        return True


def _unsure(found: Multistart) -> str:
    return (
        f"The search is unfinished: {found.climbs} climbs found {len(found.optima)} optima, and "
        "met the heaviest too rarely to rule out others, so a mode may be missing. Give starts as "
        "x0, narrow the prior, or allow more calls with search=."
    )
