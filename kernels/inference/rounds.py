"""The one measure of a surrogate, and the one rule for when learning it ends."""

import statistics
from dataclasses import dataclass, field
from typing import NamedTuple

from daslice.kernels.arrays import Array

_WASTE_SHARE = 0.5  # waste falls about as the calls to the power -0.6, so this much learning pays
_LEAST_COST = 1.1  # calls for an effective sample, that even a perfect surrogate takes
_ROUNDS_BEFORE_A_STALL = 8  # fewer are too noisy to show that learning has stopped gaining


class Round(NamedTuple):
    """Draws from a surrogate, and the exact log-posterior at them."""

    points: Array
    log_exact: Array
    log_proposal: Array  # of the density that they were drawn from, normalised where that is known
    is_fresh: bool = True  # False if given evaluations stood in for some of them

    @property
    def log_weights(self) -> Array:
        return self.log_exact - self.log_proposal


@dataclass
class LearningCurve:
    """The efficiency that each round has shown, and the calls that learning had taken by then."""

    calls: list[int] = field(default_factory=list)
    efficiencies: list[float] = field(default_factory=list)

    def add(self, calls: int, efficiency: float) -> None:
        """A round that took so many calls."""
        self.calls.append(self.spent + calls)
        self.efficiencies.append(efficiency)

    @property
    def spent(self) -> int:
        return self.calls[-1] if self.calls else 0

    @property
    def efficiency(self) -> float:
        """One round is noisy, and the refit has improved on the last two."""
        last = self.efficiencies[-2:] or [0.0]
        return min(last[-1], 1.4 * statistics.harmonic_mean(last))

    def is_worth_learning(self, n_eff: int, is_settled: bool = True) -> bool:
        """Whether more would save more calls than it costs, on the way to `n_eff` samples.

        A surrogate that is not settled still finds new mass. That may never end, so after twice
        the cost of the draws it is left to the check.
        """
        if not is_settled and self.spent * self.efficiency < 2 * n_eff:
            return True
        rounds = zip(self.calls, self.efficiencies, strict=True)
        early = [efficiency for calls, efficiency in rounds if calls < self.spent / 3]
        if len(early) > _ROUNDS_BEFORE_A_STALL and self.efficiency < max(early[-3:]):
            return False
        wasted = n_eff * (1 / max(self.efficiency, 1e-6) - _LEAST_COST)
        return self.spent < _WASTE_SHARE * wasted
