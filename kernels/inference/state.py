"""All that a run of `infer` knows. The policy reads and changes it, and resuming is loading it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.inference.audit.surrogate_error import CheckedSurrogate
from daslice.kernels.inference.audit.tails import Audit, Yardstick, audit
from daslice.kernels.inference.circles import Circles
from daslice.kernels.inference.evaluations import Evaluations
from daslice.kernels.inference.learning import Learning
from daslice.kernels.inference.oracle import Oracle
from daslice.kernels.inference.sample.kept import KeptChains
from daslice.kernels.inference.search.optimum import Optimum
from daslice.kernels.inference.search.search import Search
from daslice.kernels.inference.settings import Goal, Settings
from daslice.kernels.surrogates.proposal import Proposal
from daslice.kernels.target.frame import Frame


@dataclass
class State:
    """What a run knows. It holds only arrays and plain records, besides the oracle and settings."""

    goal: Goal
    settings: Settings
    oracle: Oracle
    generator: np.random.Generator
    evaluations: Evaluations
    search: Search

    # Of the fit, which begins anew when the search has found another mode.
    modes: list[Optimum] = field(default_factory=list)  # that it began with
    tried_routes: list[str] = field(default_factory=list)
    first_route: str | None = None  # that an earlier run of this posterior ended on
    learning: Learning | None = None  # of the present route
    rival: Learning | None = None  # the best of the routes that were left for their efficiency
    learning_calls: int = 0  # of all routes
    failed_audits: int = 0
    has_met_sheet: bool = False  # that an audit could not measure

    chains: KeptChains | None = None
    audit: Audit | None = None  # the worst that the chains' kernel has had
    starts_of_sampling: int = 0  # each drops the draws before it

    checked: CheckedSurrogate | None = None  # the latest whose error has been measured
    jump: float = 0.0  # the largest that has been found near the bulk, as a share of the density
    looks: int = 0  # at a surrogate's error, that came close to ending the run
    choices: dict[str, Any] = field(default_factory=dict)  # that rest on measured time

    @classmethod
    def new(
        cls, oracle: Oracle, goal: Goal, settings: Settings, starts: Array, renewals: int = 0
    ) -> "State":
        """`starts` are the user's, a row each, and may be none under a prior."""
        circles = Circles(list(oracle.circles), np.zeros(len(oracle.circles)))
        evaluations = Evaluations.empty(oracle, oracle.prior, circles, oracle.dim)
        search = Search.new(oracle, settings, evaluations, starts)
        generator = np.random.default_rng([goal.seed, renewals])
        return cls(goal, settings, oracle, generator, evaluations, search)

    @property
    def frames(self) -> list[Frame]:
        """Of the modes, heaviest first, with circles cut open."""
        return [self.evaluations.circles.cut_open_frame(one.frame) for one in self.modes]

    @property
    def steps(self) -> int:
        """That the kept chains have made."""
        return self.chains.steps if self.chains else 0

    def begin_fit(self) -> None:
        """About the search's modes, with each circle cut where they have the least mass."""
        self.modes, self.tried_routes = self.search.modes, []
        self.learning = self.rival = self.checked = None
        self.learning_calls, self.failed_audits, self.has_met_sheet = 0, 0, False
        self.keep(None)
        circles = self.evaluations.circles
        if circles.columns:
            masses = special.softmax([one.log_mass for one in self.modes])
            self.evaluations.cut(circles.away_from([one.frame for one in self.modes], masses))
            self.oracle.cut_circles(self.evaluations.circles.cuts)

    def run_audit(
        self, proposal: Proposal, yardstick: Yardstick, walkers: int, most_calls: float
    ) -> Audit:
        found = audit(
            self.evaluations,
            proposal,
            yardstick,
            walkers,
            most_calls,
            self.has_met_sheet,
            self.settings.without,
            self.generator,
        )
        self.has_met_sheet |= found.is_unmeasured
        return found

    def keep(self, chains: KeptChains | None) -> None:
        """Drop the draws so far, and go on with these chains."""
        self.chains, self.audit = chains, None
        self.starts_of_sampling += 1
