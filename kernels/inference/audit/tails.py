"""Look for places where the posterior is typical and the proposal is far too light.

The proposal's own draws cannot show them, so walkers look for them. Importance sampling about what
those find then measures the mass there.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.inference import ratios
from daslice.kernels.inference.audit.neighbourhoods import mixture_about
from daslice.kernels.inference.audit.walkers import UNSEEN, Walkers
from daslice.kernels.inference.evaluations import Evaluations
from daslice.kernels.mechanisms import SwitchedOff
from daslice.kernels.surrogates.proposal import Proposal
from daslice.kernels.target.frame import Frame

_TOLERATED = 0.004  # missed mass. Below it, a 5% quantile errs by less than its Monte Carlo error
# Over the mean ratio and the efficiency. A lower level costs more audits, and a higher one leaves
# the end of a thin ridge unexplored.
_TOO_LIGHT = 4.0
_ENDS = 8  # that are followed along their profile: enough for both ends of a few ridges
_ANCHORS = 64  # components of the mixture that measures a missed mass
_QUIET_STEPS, _MOST_STEPS = 4, 30  # more quiet ones find what is fainter
_MOST_TIPS = 4  # separate places where a fit is wrong, that may be no more than ends of ridges
_FIRST_REPEAT, _REPEAT_GROWTH = 400, 1.6  # in proposals: more audits see more, and cost calls


class Yardstick(NamedTuple):
    """What is known of the posterior and of the chains, for an audit to measure against."""

    log_mass: float  # the posterior's
    lowest: float  # the least log-posterior that is typical
    efficiency: float
    margin: float = 0.0  # how far below the level mass already counts as missed

    def level(self, proposal: Proposal, generator: np.random.Generator) -> float:
        """Of log(posterior / proposal), above which chains begin to miss a region."""
        usual = self.log_mass - proposal.log_integral(generator)
        return usual + math.log(_TOO_LIGHT / max(self.efficiency, 0.01))


class Places(NamedTuple):
    """Points where the proposal is too light."""

    points: Array
    masses: Array  # that each stands for, over the known mass


class Audit(NamedTuple):
    """What an audit has found."""

    places: Places
    level: float
    is_unmeasured: bool  # whether they are too scattered for their mass to be measured
    is_cut_short: bool  # by the budget
    proposals: int = 0  # that the chains had made by then
    budget: float = math.inf  # that it was made under

    @property
    def missed(self) -> float:
        """The share of the posterior's mass that is in those places."""
        odds = float(self.places.masses.sum())
        return odds / (1 + odds)

    @property
    def has_failed(self) -> bool:
        return self.missed > _TOLERATED or self.is_unmeasured

    def after(self, earlier: "Audit | None", proposals: int, budget: float) -> "Audit":
        """With the worst of what it and an earlier audit of the same kernel have found."""
        both = [self, earlier or self]
        return self._replace(
            places=max(both, key=lambda one: one.missed).places,
            is_unmeasured=any(one.is_unmeasured for one in both),
            proposals=proposals,
            budget=budget,
        )

    def is_due_again(self, log_ratios: Array, budget: float) -> bool:
        """Once it can be finished, or if proposals have met a high ratio in the while since."""
        if self.is_cut_short and budget > self.budget:
            return True
        if self.has_failed:
            return False  # no further audit could lift the warning
        is_a_while = len(log_ratios) >= max(_REPEAT_GROWTH * self.proposals, _FIRST_REPEAT)
        return is_a_while and bool(log_ratios[self.proposals :].max() > self.level + 0.3)

    def warnings(self, prior: Frame | None) -> list[str]:
        """Any failure that could not be mended is told, since an audit finds only a part."""
        if self.missed > _TOLERATED:
            return [ratios.missed_tail(f"that hold {self.missed:.1%} of the mass or more", prior)]
        if self.is_unmeasured:
            places = "that are too widely spread for their mass to be measured"
            return [ratios.missed_tail(places, prior)]
        return []


def audit(
    evaluations: Evaluations,
    proposal: Proposal,
    yardstick: Yardstick,
    count: int,
    most_calls: float,
    has_met_sheet: bool,
    without: SwitchedOff,
    generator: np.random.Generator,
) -> Audit:
    """With `count` walkers. Once a missed sheet has shown itself, any trace of it fails."""
    level, log_mass = yardstick.level(proposal, generator), yardstick.log_mass
    walkers = Walkers(evaluations, proposal, level, yardstick.lowest, count, generator)
    ridge_calls = 0 if "ridge-following" in without else most_calls / 3
    crests = walkers.follow_ridges(_ENDS, log_mass, ridge_calls)
    on_ridges = Places(
        np.reshape([one.point for one in crests], (-1, walkers.points.shape[1])),
        np.exp(np.minimum([one.log_mass - log_mass for one in crests], 50)),
    )
    steps, quiet = int(min(_MOST_STEPS, most_calls / (3 * count))), 0
    for _ in range(steps):
        quiet = 0 if walkers.step() else quiet + 1
        if quiet >= _QUIET_STEPS:
            break
    size = int(min(6 * count, most_calls / 6))
    sampled = _sample_about(walkers, proposal, level - yardstick.margin, log_mass, size, generator)
    return Audit(
        places=max([on_ridges, *sampled], key=lambda one: one.masses.sum()),  # each misses some
        level=level,
        is_unmeasured=walkers.count_places(log_mass) > (0 if has_met_sheet else _MOST_TIPS),
        is_cut_short=steps < _QUIET_STEPS,
    )


def explore(
    evaluations: Evaluations,
    proposal: Proposal,
    yardstick: Yardstick,
    calls: int,
    without: SwitchedOff,
    generator: np.random.Generator,
) -> None:
    """Spend about so many calls on the edges of what is known, only to learn from them."""
    level, count = yardstick.level(proposal, generator), int(np.clip(calls // 10, 8, 64))
    walkers = Walkers(evaluations, proposal, level, yardstick.lowest, count, generator)
    if "ridge-following" not in without:
        walkers.follow_ridges(_ENDS // 2, yardstick.log_mass, 0.6 * calls)
    for _ in range(int(0.4 * calls / count)):
        walkers.step()


def _sample_about(
    walkers: Walkers,
    proposal: Proposal,
    level: float,
    log_mass: float,
    size: int,
    generator: np.random.Generator,
) -> list[Places]:
    """Two rounds of population Monte Carlo: the second is about where the first found mass."""
    anchors, weights, found = walkers.points[walkers.ratios > level], None, []
    for _ in range(2 if size and len(anchors) else 0):
        chosen = generator.choice(anchors, _ANCHORS, p=weights)
        mixture = mixture_about(chosen, walkers.points, generator)
        draws = mixture.draw(size, generator)
        values = walkers.evaluate(draws)
        excesses = values - proposal(draws) - level
        is_missed = excesses > 0
        logs = (values - mixture.log_density(draws) - log_mass)[is_missed]
        logs += np.log(np.minimum(excesses[is_missed] / UNSEEN, 1))
        found.append(Places(draws[is_missed], np.exp(np.minimum(logs, 50)) / size))
        if is_missed.any():
            anchors, weights = draws[is_missed], special.softmax(logs / 2)
    return found
