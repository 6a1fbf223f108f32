"""Independent draws from a regression, which make the chains Tierney's (1994) independence sampler.

They are the limit of a long subchain. They do not depend on the chains' states, so all exact
evaluations of a stretch can run at once.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference import ratios
from daslice.kernels.inference.evaluations import Evaluations
from daslice.kernels.inference.evidence import Evidence, log_mean, log_mean_of_moments
from daslice.kernels.inference.rounds import Round
from daslice.kernels.inference.sample.kernel import Candidates, States
from daslice.kernels.surrogates.proposal import Proposal
from daslice.kernels.surrogates.surrogate import Examples, Regression

_CHAINS = 4
_COMPARED_DRAWS = 400  # of a refitted proposal, that are looked up in the one before it
_NEW_MASS = math.log(6)  # a gain in the log-density beyond the usual, that shows new mass
# The share of such draws that is tolerated. A fit that ends with its data creeps along a ridge,
# while another jumps there at once and is noisier.
_SETTLED_IF_CREEPING, _SETTLED = 0.01, 0.04


@dataclass
class IndependentDraws:
    """Both the `KernelTuner` of a regression and, once nothing refits it, its `ProposalKernel`."""

    evaluations: Evaluations
    proposal: Proposal
    is_settled: bool = False
    moments: Array = field(default_factory=lambda: np.zeros(3))  # of all its `Draws`

    own_cost = 1.0
    calls_a_step = 1.0
    settling_moves = 0

    @classmethod
    def around(
        cls, surrogate: Regression, evaluations: Evaluations, generator: np.random.Generator
    ) -> "IndependentDraws":
        best = evaluations.best_log_likelihood
        return cls(evaluations, Proposal.around(surrogate, best, generator))

    @property
    def surrogate(self) -> Regression:
        return self.proposal.fit

    @property
    def method(self) -> str:
        return f"Independence Metropolis-Hastings, proposing from {self.surrogate.description}"

    def __call__(self, points: Array) -> Array:
        return self.proposal(points)

    @property
    def log_integral(self) -> float:
        """Of the proposal, by all that has been drawn from it."""
        return log_mean_of_moments(self.moments).log

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        draws = self.proposal.draw(count, generator)
        self.moments = self.moments + draws.moments
        return draws.points

    def refit(self, examples: Examples, generator: np.random.Generator) -> None:
        before, surrogate = self.proposal, self.surrogate.refitted(examples, generator)
        self.proposal = Proposal.around(surrogate, self.evaluations.best_log_likelihood, generator)
        draws = self.proposal.draw(_COMPARED_DRAWS, generator)
        gains, self.moments = draws.values - before(draws.points), draws.moments
        tolerated = _SETTLED_IF_CREEPING if surrogate.ends_with_its_data else _SETTLED
        self.is_settled = bool(np.mean(gains > np.median(gains) + _NEW_MASS) < tolerated)

    def frozen(
        self, rounds: list[Round], chains: int | None, generator: np.random.Generator
    ) -> tuple["IndependentDraws", Candidates]:
        """The starts are near to posterior draws: the latest rounds' points, resampled."""
        points = np.concatenate([one.points for one in rounds[-4:]])
        log_weights = np.concatenate([one.log_weights for one in rounds[-4:]])
        if not np.isfinite(log_weights).any():
            points, log_weights = self.evaluations.posterior()
        keys = log_weights + generator.gumbel(size=len(points))  # draws without replacement
        chosen = np.resize(np.argsort(-keys)[: np.isfinite(keys).sum()], chains or _CHAINS)
        return self, Candidates(points[chosen], self(points[chosen]), np.zeros_like(chosen))

    def propose(
        self, present: Candidates, steps: int, generator: np.random.Generator
    ) -> Candidates:
        shape = steps, len(present.points)
        draws = self.proposal.draw(math.prod(shape), generator)
        self.moments = self.moments + draws.moments
        labels = np.zeros(shape, np.intp)
        return Candidates(draws.points.reshape(*shape, -1), draws.values.reshape(shape), labels)

    def evidence(self, states: States, proposals: States) -> Evidence:
        """By importance sampling."""
        mean_ratio = log_mean(proposals.log_ratios.reshape(1, -1))
        return mean_ratio.times(log_mean_of_moments(self.moments))

    def warnings(self, states: States, proposals: States) -> list[str]:
        if not ratios.misses_a_tail(proposals.log_ratios.ravel()):
            return []
        return [ratios.missed_tail("that the chains rarely reach", self.proposal.prior)]
