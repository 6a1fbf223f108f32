"""Climb in waves from many starts, until the optima found so far say that it is enough."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.arrays import Array
from daslice.kernels.inference.evaluations import Evaluations, walled
from daslice.kernels.inference.search import linearised
from daslice.kernels.inference.search import starts as scouting
from daslice.kernels.inference.search.climb import DISTANT, MOST_EVOLVED_DIMENSIONS, Climb, Start
from daslice.kernels.inference.search.landscape import Landscape
from daslice.kernels.inference.search.nearby_solves import NearbySolves
from daslice.kernels.inference.search.optimum import Optimum
from daslice.kernels.mechanisms import SwitchedOff

NEGLIGIBLE = 12.0  # in log mass; Laplace's estimate of it may be far off
FLOOR = -98.0  # a constant log-likelihood below it is taken to stand for -inf
BETTER = 2.0  # in the log-density: a smaller gain may be a jag, or a climb that stopped early
WAVE = 6  # climbs side by side
_FIRST_SCOUTS, _SCOUTS = 32, 96  # draws of the prior a wave: more find smaller basins
_MOST_BLIND_SCOUTS = 2000  # where all are outside the support
_SPREAD = 0.4  # of the prior: an evolution strategy's first steps. Longer ones pass over more
_EARLY_WAVES = 6
OTHER_SCALE = 4.0  # in log volume: a spike on a hill is an optimum of its own


class Scouts(NamedTuple):
    """Draws of the prior, a row each, with circles unrolled."""

    points: Array
    log_likelihoods: Array
    starts: Array  # the same points with their best nuisance parameters
    start_log_likelihoods: Array
    is_unused: NDArray[np.bool_]  # as a start


@dataclass
class Multistart:
    """The climbs on one level, and the optima that they have found."""

    evaluations: Evaluations
    reach: Array  # the prior's scale, or without one a guess from the start
    given: Array  # the user's starts, with circles unrolled
    without: SwitchedOff = ()
    optima: list[Optimum] = field(default_factory=list)
    pending: list[Start] = field(default_factory=list)
    scouts: Scouts | None = None
    holes: list[Array] = field(default_factory=list)  # starts and scouts outside the support
    unusable_starts: int = 0
    climbs: int = 0  # from independent starts
    given_up: int = 0  # climbs that ended too far down to be kept
    low_peaks: int = 0  # those among them that had stopped rising
    calls: int = 0
    waves: int = 0
    is_linear: bool = False  # and so has one optimum
    highest: float = -math.inf  # the best value that a climb has started from or reached

    @property
    def landscape(self) -> Landscape:
        return Landscape(self.evaluations, self.reach)

    @property
    def modes(self) -> list[Optimum]:
        """The optima that are not negligible, heaviest first."""
        optima = sorted(self.optima, key=lambda one: -one.log_mass)
        least = optima[0].log_mass - NEGLIGIBLE if optima else 0.0
        return [one for one in optima if one.is_kept or one.log_mass >= least]

    @property
    def is_rugged(self) -> bool:
        return len(self.optima) > 1 or self.low_peaks > 1

    def given_starts(self) -> list[Start]:
        """The user's that are inside the support."""
        values = self._evaluate(self.given)
        self.holes = list(self.given[values == -math.inf])
        self.unusable_starts = len(self.holes)
        pairs = zip(self.given, values.tolist(), strict=True)
        return [Start(x, value) for x, value in pairs if value > -math.inf]

    def begin(self, most_calls: float, generator: np.random.Generator) -> None:
        """Choose the first starts. There are none if all is outside the support."""
        self.notice_better_point()  # among those that were paid for before
        self.pending += self.given_starts()
        if self.pending or self.evaluations.prior is None:
            return
        scouts = self._scout(int(np.clip(most_calls / 8, 4, _FIRST_SCOUTS)), generator)
        while self._is_blind(scouts) and self.calls < min(_MOST_BLIND_SCOUTS, most_calls):
            scouts = self._scout(int(np.clip(most_calls / 8, 4, _SCOUTS)), generator)
        if not self._is_blind(scouts):
            self.pending = self._choose_starts(scouts, 1)

    def _is_blind(self, scouts: Scouts) -> bool:
        """Whether they show only -inf and a floor, from which no climb leads anywhere.

        A higher plateau is a mode like any other, whose own draws go on looking for a peak.
        """
        seen = np.unique(scouts.log_likelihoods[scouts.log_likelihoods > -math.inf])
        return not len(seen) or (len(seen) == 1 and self.evaluations.plateau == seen[0] < FLOOR)

    def advance(self, most_calls: float, generator: np.random.Generator) -> None:
        """One wave: from the pending starts, or else from new ones."""
        before = self.calls
        starts, self.pending = (
            self.pending or self._new_starts(int(np.clip(most_calls / 4, 12, _SCOUTS)), generator),
            [],
        )
        self._climb(starts, most_calls - (self.calls - before), generator)
        if self.optima and self.scouts and not self.waves and "linear-shortcut" not in self.without:
            self.is_linear = linearised.is_linear(self.landscape, self.scouts.points)
        self.notice_better_point()

    def notice_better_point(self) -> bool:
        """Among all evaluations, whichever step made them. It becomes a pending start."""
        points, values = self.landscape.seen()
        if is_better := values.max(initial=-math.inf) > self.highest + BETTER:
            self.highest = float(values.max())
            self.pending.append(Start(points[values.argmax()], self.highest))
        return bool(is_better)

    def look_outward(self) -> None:
        before = len(self.evaluations)
        self.pending += scouting.follow_likelihood_outward(self.landscape, self.modes[0])
        self.calls += len(self.evaluations) - before
        self.notice_better_point()

    def _new_starts(self, scouts: int, generator: np.random.Generator) -> list[Start]:
        self.waves += 1
        if self.evaluations.prior is None:
            return self._starts_without_a_prior(generator)
        starts = self._choose_starts(self._scout(scouts, generator), WAVE)
        self.climbs += WAVE - len(starts)  # where there is no hill to climb, there is no optimum
        if not self.is_rugged:
            return starts
        # Gauss-Newton climbs cost so much less that they get the first few waves to themselves.
        is_early = self.evaluations.solver is not None and self.waves <= _EARLY_WAVES
        may_evolve = len(self.reach) <= MOST_EVOLVED_DIMENSIONS and "evolution" not in self.without
        if may_evolve and not is_early:
            starts[:1] = [start._replace(spread=_SPREAD) for start in starts[:1]]
        return starts

    def _scout(self, count: int, generator: np.random.Generator) -> Scouts:
        """Add so many, and return all."""
        landscape = self.landscape
        points = landscape.draw(count, generator)
        values = landscape.log_likelihoods(points)
        starts, start_values = points, values
        if landscape.solver and len(landscape.solver.columns) < landscape.dim:
            # Or a start would rank by the luck of its noise level. This costs no solve.
            starts = np.array([linearised.with_best_nuisance(landscape, x) for x in points])
            start_values = landscape.log_likelihoods(starts)
        scouts = Scouts(points, values, starts, start_values, np.ones(count, bool))
        if self.scouts:
            columns = zip(self.scouts, scouts, strict=True)
            scouts = Scouts(*(np.concatenate(pair)[-_MOST_BLIND_SCOUTS:] for pair in columns))
        self.scouts, self.calls = scouts, self.calls + count
        self.evaluations.plateau = scouting.find_plateau(scouts.log_likelihoods)
        self.holes += list(points[walled(values, self.evaluations.penalty) == -math.inf][:8])
        return scouts

    def _choose_starts(self, scouts: Scouts, count: int) -> list[Start]:
        landscape, points = self.landscape, scouts.starts
        log_likelihoods = walled(scouts.start_log_likelihoods, self.evaluations.penalty)
        values = log_likelihoods + landscape.log_prior(points)
        cube = landscape.in_unit_cube
        isolated = scouting.by_isolation(cube(points), values, cube(self._tops()), self._heights())
        isolated = isolated[scouts.is_unused[isolated]]
        chosen = scouting.in_turns(scouting.by_height(isolated, values), isolated)[:count]
        scouts.is_unused[chosen] = False
        return [Start(points[k].copy(), float(values[k]), is_independent=True) for k in chosen]

    def _starts_without_a_prior(self, generator: np.random.Generator) -> list[Start]:
        """With nothing else to give a scale, they take the best optimum's shape."""
        best, starts = self.modes[0].frame, []
        for spread, count in scouting.spreads_without_a_prior(self.given[0], best):
            half = generator.standard_normal((2 * count + 1, len(self.reach)))
            points = spread.centre + spread.colour(steps := np.vstack([half, -half]))
            values = self._evaluate(points)
            self.holes += list(points[values == -math.inf])
            isolated = scouting.by_isolation(
                steps, values, spread.whiten(self._tops()), self._heights()
            )
            order = scouting.in_turns(scouting.by_height(isolated, values), isolated)
            starts += [Start(points[k], float(values[k]), best, 0.0, True) for k in order[:count]]
        self.climbs += WAVE - len(starts)
        return starts

    def _tops(self) -> Array:
        return np.array([one.frame.centre for one in self.optima]).reshape(-1, len(self.reach))

    def _heights(self) -> Array:
        return np.array([one.value for one in self.optima])

    def _evaluate(self, points: Array) -> Array:
        self.calls += len(points)
        return self.landscape(points)

    def _climb(
        self, starts: list[Start], most_calls: float, generator: np.random.Generator
    ) -> None:
        landscape, known, each = self.landscape, list(self.optima), most_calls / max(len(starts), 1)
        seeds = generator.integers(2**31, size=len(starts)).tolist()
        has_slopes = NearbySolves.can_serve(landscape) and "nearby-slopes" not in self.without
        solved = landscape.seen()[0] if has_slopes else None
        climbs = [
            Climb(landscape, s, known, each, seed, solved)
            for s, seed in zip(starts, seeds, strict=True)
        ]
        for climb in sorted(
            self.evaluations.each(Climb.ascend, climbs), key=lambda c: -c.optimum.value
        ):
            self._record(climb)
            self.calls += climb.calls
            self.climbs += climb.start.is_independent
            self.highest = max(self.highest, climb.optimum.value)

    def _record(self, climb: Climb) -> None:
        """As a new optimum, or as one more climb to a known one."""
        heaviest = self.modes[0].log_mass if self.optima else -math.inf
        highest = self._heights().max(initial=-math.inf)
        if climb.host is None and climb.optimum.value < highest - DISTANT:
            self.low_peaks += not climb.was_still_rising
            self.given_up += 1
            return
        matters = (
            climb.optimum.log_mass > heaviest - 2 * NEGLIGIBLE or climb.optimum.value > highest
        )
        if not any(climb.host is one for one in self.optima):
            climb.host = None  # a higher one has taken its place
        if matters and not climb.find_host(self.optima):
            climb.measure(self.optima)
        if host := climb.find_host(self.optima):
            host.climbs += climb.start.is_independent
            return
        new, circles = climb.optimum, self.evaluations.circles
        new.climbs = int(climb.start.is_independent)
        nearest = sorted(self.optima, key=lambda one: new.squares(one.frame.centre, circles))[:3]
        for old in nearest:
            is_base = old.frame.log_volume() > new.frame.log_volume() + OTHER_SCALE
            if is_base and old.log_mass > new.log_mass - 3 and new.value > old.value + BETTER:
                continue
            if new.shares_hill(old.frame.centre, old.value, circles, climb.evaluate):
                new.climbs += old.climbs
                new.frame = old.frame if old.log_mass > new.log_mass + 1 else new.frame
                self.optima = [one for one in self.optima if one is not old]
        self.optima.append(new)
        self.optima = [one for one in self.optima if one.value > new.value - DISTANT]
