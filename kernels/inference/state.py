"""All that a run of `infer` knows. A step reads and changes it, and resuming is loading it."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Literal

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.check.surrogate_error import CheckedSurrogate
from daslice.kernels.inference.circles import Circles
from daslice.kernels.inference.fit.emulated_level import EmulatedLevelTraining
from daslice.kernels.inference.fit.levels import LevelTraining
from daslice.kernels.inference.fit.slice_warm_up import SliceWarmUp
from daslice.kernels.inference.fit.training import Training
from daslice.kernels.inference.oracle import Oracle
from daslice.kernels.inference.posterior import Posterior
from daslice.kernels.inference.sample.kept import KeptChains
from daslice.kernels.inference.search.multistart import Search
from daslice.kernels.inference.search.optimum import Optimum
from daslice.kernels.target.frame import Frame

FEW_DIMENSIONS = 12  # up to here, a climb on the exact level is cheap
Learner = Training | LevelTraining | EmulatedLevelTraining | SliceWarmUp


class Step(StrEnum):
    SEARCH = "search"
    FIT = "fit"
    CHECK = "check"
    SAMPLE = "sample"


@dataclass(frozen=True)
class Plan:
    """All that the draws depend on, besides the model and the budget."""

    seed: int
    n_eff: int  # what learning is weighed against
    chains: int | None
    search: Literal["auto", "local"] | int = "auto"
    tolerance: float | None = None  # of the surrogate's error, at which the run may stop
    keeps_outputs: bool = False  # for each draw, which limits how many a surrogate may give


@dataclass
class State:
    plan: Plan
    oracle: Oracle
    generator: np.random.Generator
    search: Search
    step: Step = Step.SEARCH  # the next one
    interrupted: Step = Step.FIT  # where to go on, if a return to the search finds nothing new
    cheap_search: Search | None = None  # on the finest approximation, if that is believed
    has_looked_outward: bool = False
    side_climbs: int = 0  # from points that later steps came upon
    modes: list[Optimum] = field(default_factory=list)  # that the fit started from
    ways: list[str] = field(default_factory=list)  # of learning, that are still to be tried
    learner: Learner | None = None
    chains: KeptChains | None = None
    draws: list[Array] = field(default_factory=list)  # on (chain, draw): a point, its log-posterior
    checked: CheckedSurrogate | None = None  # the latest whose error has been measured
    looks: int = 0  # at a surrogate's error, that came close to ending the run
    starts_of_sampling: int = 0  # each drops the draws before it
    choices: dict[str, Any] = field(default_factory=dict)  # that rest on measured time

    @classmethod
    def new(cls, oracle: Oracle, plan: Plan, starts: Array, renewals: int = 0) -> "State":
        """`starts` are the user's, a row each, and may be none under a prior."""
        circles = Circles(list(oracle.circles), np.zeros(len(oracle.circles)))
        prior = oracle.prior
        reach = prior.scales() if prior else np.maximum(np.abs(starts).max(axis=0), 1.0)
        search = Search(Posterior(oracle, prior, circles), reach, circles.unrolled(starts))
        return cls(plan, oracle, np.random.default_rng([plan.seed, renewals]), search)

    @property
    def posterior(self) -> Posterior:
        """It holds every paid evaluation."""
        return self.search.posterior

    @property
    def frames(self) -> list[Frame]:
        """Of the modes, heaviest first, with circles cut open."""
        circles = self.posterior.circles
        return [circles.cut_open_frame(one.frame) for one in self.modes]

    def begin_fit(self, modes: list[Optimum]) -> None:
        self.modes, self.ways, self.learner, self.checked = modes, [], None, None
        self.keep(None)

    def keep(self, chains: KeptChains | None) -> None:
        """Drop the draws so far, and go on with these chains."""
        self.chains, self.draws = chains, []
        self.starts_of_sampling += 1

    def cut(self, circles: Circles) -> None:
        self.posterior.cut(circles)
        if self.cheap_search:
            self.cheap_search.posterior.cut(circles)
