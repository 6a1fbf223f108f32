"""What a run aims at, and the settings by which the policy decides how to get there."""

from dataclasses import dataclass
from typing import Literal

from daslice.kernels.mechanisms import SwitchedOff


@dataclass(frozen=True)
class Goal:
    """What the user has asked for. The draws depend only on it, the model and the budget."""

    seed: int
    n_eff: int  # what learning is weighed against
    chains: int | None
    search: Literal["auto", "local"] | int = "auto"
    tolerance: float | None = None  # of the surrogate's error, at which the run may stop
    keeps_outputs: bool = False  # for each draw, which limits how many a surrogate may give


@dataclass(frozen=True)
class Settings:
    """The tuned numbers that steer a run. Only benchmarks and tests give other values.

    An *efficiency* is the number of effective samples for each exact call.
    """

    without: SwitchedOff = ()
    level_speeds: tuple[float, ...] | None = None  # of the approximations; None to measure them

    # Shares of max_evals. The rest must pay for the draws.
    search_share: float = 0.35
    learning_share: float = 0.35
    # Kept for the audit and the last measurement, where no chains can be paid for. More measure
    # the error more sharply, and leave less to make it small.
    last_check_share: float = 0.3
    most_last_check: int = 250

    smallest_round: int = 16
    largest_round: int = 3000
    round_growth: float = 0.3  # of the calls so far: larger rounds save refits, and learn less
    good_enough: float = 0.04  # an error in the log-density that costs chains 5% of their calls
    most_learning: int = 4000  # calls a dimension, whatever more might gain

    trial_rounds: int = 4  # that a route gets before it is compared with another
    lost: float = 0.1  # an efficiency at which a route may be left before its learning has ended
    head_start: float = 1.5  # in efficiency, that an earlier route needs over one still learning
    audits_a_route: int = 2  # that may fail before the next route is tried
    most_failed_audits: int = 6  # then the run goes on with a warning
    disappointing: float = 0.7  # of the efficiency that learning promised, as the chains find it
    most_side_climbs: int = 12  # a density that has no top would call for them for ever
