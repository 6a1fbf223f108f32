"""Learn a surrogate in rounds: draw from it, evaluate the posterior, and refit.

This is adaptive importance sampling (Oh and Berger 1992), and every route learns in this way.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.inference import ratios
from daslice.kernels.inference.audit.tails import Yardstick, explore
from daslice.kernels.inference.evaluations import Evaluations
from daslice.kernels.inference.evidence import log_mean
from daslice.kernels.inference.rounds import LearningCurve, Round
from daslice.kernels.inference.sample.kernel import KernelTuner
from daslice.kernels.mechanisms import SwitchedOff
from daslice.kernels.surrogates.surrogate import Examples, floor_below
from daslice.kernels.target.frame import Frame

_RECENT_ROUNDS = 6  # whose draws an envelope is fitted to
_RARE = 0.005  # the share of the mass that lies below what is typical
_WALKERS_SHARE = 0.4  # of a round, for a surrogate that does not reach beyond its data by itself


@dataclass
class Learning:
    """How far one route has got."""

    route: str
    tuner: KernelTuner
    rounds: list[Round]  # they begin with those of earlier routes
    curve: LearningCurve = field(default_factory=LearningCurve)
    rounds_due: int = 2  # whatever the curve says
    failed_audits: int = 0

    def measure(
        self,
        evaluations: Evaluations,
        count: int,
        frame: Frame | None,
        without: SwitchedOff,
        generator: np.random.Generator,
    ) -> tuple[Round, int]:
        """Evaluate about `count` points, and add them as a round.

        Given evaluations stand in for the points that are near in `frame`, if there is one. Also
        returns how many did.
        """
        tuner, proposal = self.tuner, self.tuner.proposal
        explores = bool(proposal and proposal.fit.ends_with_its_data and self.rounds)
        walkers_calls = int(_WALKERS_SHARE * count) if explores else 0
        points = tuner.draw(count - walkers_calls, generator)
        values, is_new = np.empty(len(points)), np.ones(len(points), bool)
        if frame:
            rows, stand_ins, their_values = evaluations.recall(points, frame)
            points[rows], values[rows], is_new[rows] = stand_ins, their_values, False
        values[is_new] = evaluations(points[is_new])
        log_proposal = tuner(points) - tuner.log_integral
        self.rounds.append(Round(points, values, log_proposal, bool(is_new.all())))
        if proposal and explores:
            calls = int(walkers_calls * is_new.mean())
            explore(evaluations, proposal, self.yardstick(0.5), calls, without, generator)
        self.rounds_due -= 1
        return self.rounds[-1], int((~is_new).sum())

    def note(self, latest: Round, calls: int) -> None:
        """What a round has shown, and what it took."""
        self.curve.add(calls, ratios.efficiency(latest.log_weights) / self.tuner.own_cost)

    def yardstick(self, efficiency: float) -> Yardstick:
        return Yardstick(self.log_mass, lowest_typical(self.rounds) - 1, efficiency)

    @property
    def log_mass(self) -> float:
        """The posterior's, by the last two rounds of independent draws."""
        assert self.tuner.proposal
        latest, own = self.rounds[-2:], self.tuner.proposal.log_mass
        log_mass = log_mean(np.concatenate([one.log_weights for one in latest])[None]).log
        if not math.isfinite(log_mass):
            return own
        # Stand-ins lie nearer to the posterior than draws do. That must not loosen an audit.
        return log_mass if all(one.is_fresh for one in latest) else min(log_mass, own)


def examples_of(
    evaluations: Evaluations, rounds: list[Round], good_enough: float, without: SwitchedOff
) -> Examples:
    points, values = evaluations.posterior()
    # In a funnel, the top is far above where the mass is.
    floor = min(floor_below(values.max(), points.shape[1]), lowest_typical(rounds) - 4)
    recent = rounds[-_RECENT_ROUNDS:]
    all_points, all_values = evaluations.posterior(with_differences=True)
    return Examples(
        points=points,
        values=values,
        all_points=all_points,
        all_values=all_values,
        floor=floor,
        draws=np.concatenate([points[:0], *(one.points for one in recent)]),
        log_weights=np.concatenate([values[:0], *(one.log_weights for one in recent)]),
        good_enough=good_enough,
        without=without,
    )


def lowest_typical(rounds: list[Round]) -> float:
    """The log-posterior below which next to none of the mass lies, by all draws so far."""
    values: Array = np.concatenate([np.empty(0), *(one.log_exact for one in rounds)])
    log_weights = np.concatenate([np.empty(0), *(one.log_weights for one in rounds)])
    if not np.isfinite(log_weights).any():
        return math.inf
    order = np.argsort(values)
    below = np.cumsum(special.softmax(np.fmax(log_weights[order], -math.inf)))
    return float(values[order][np.searchsorted(below, _RARE)])
