"""What every kernel offers: while its surrogate is being learnt, and once it is frozen."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.arrays import Array
from daslice.kernels.inference.evidence import Evidence
from daslice.kernels.inference.rounds import Round
from daslice.kernels.surrogates.proposal import Proposal
from daslice.kernels.surrogates.surrogate import Examples, Surrogate


class Unusable(Exception):
    """No kernel that pays can be built on this surrogate."""


class Candidates(NamedTuple):
    """What a kernel proposes: points, and its own log-density there."""

    points: Array
    log_surrogate: Array
    labels: NDArray[np.intp]  # of the mode that each is in, for a kernel that tells them apart

    def where(self, taken: Any, other: "Candidates") -> "Candidates":
        """These, but `other` where `taken`."""
        return Candidates(
            np.where(taken[:, None], other.points, self.points),
            np.where(taken, other.log_surrogate, self.log_surrogate),
            np.where(taken, other.labels, self.labels),
        )


class States(NamedTuple):
    """Candidates with their exact log-posterior, on (chain) or on (step, chain)."""

    points: Array
    log_surrogate: Array
    labels: NDArray[np.intp]
    log_exact: Array

    @property
    def candidates(self) -> Candidates:
        return Candidates(self.points, self.log_surrogate, self.labels)

    @property
    def log_ratios(self) -> Array:
        return self.log_exact - self.log_surrogate

    def at(self, index: Any) -> "States":
        return States(*(column[index] for column in self))


class ProposalKernel(Protocol):
    """A frozen Markov kernel that is reversible for a surrogate."""

    @property
    def method(self) -> str:
        """What it does, as a sentence without its full stop."""

    @property
    def calls_a_step(self) -> float:
        """The exact evaluations that a step of one chain takes, at most about."""

    @property
    def settling_moves(self) -> int:
        """That each chain must make on the exact level before its states are kept."""

    def __call__(self, points: Array) -> Array:
        """The log-density that it is reversible for."""

    def propose(
        self, present: Candidates, steps: int, generator: np.random.Generator
    ) -> Candidates:
        """On (step, chain): for so many steps, or for one if later ones depend on its outcome."""

    def evidence(self, states: States, proposals: States) -> Evidence:
        """The log of the posterior's integral, by the chains' history and for no further call."""

    def warnings(self, states: States, proposals: States) -> list[str]:
        """Reasons not to trust the chains that R-hat and n_eff would not show."""


class KernelTuner(Protocol):
    """A kernel that still follows its surrogate, and draws the points that this is learnt from."""

    @property
    def surrogate(self) -> Surrogate: ...

    @property
    def proposal(self) -> Proposal | None:
        """The density of its draws, if they are independent. Only those can be audited."""

    @property
    def own_cost(self) -> float:
        """The exact calls that it takes for an effective draw from the surrogate, or else 1."""

    @property
    def is_settled(self) -> bool:
        """Whether the last refit has left its draws much as they were."""

    @property
    def log_integral(self) -> float:
        """Of the density of its draws, or 0 where that is unknown."""

    def __call__(self, points: Array) -> Array:
        """The log of that density."""

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """About so many points."""

    def refit(self, examples: Examples, generator: np.random.Generator) -> None:
        """Refit the surrogate, and follow it."""

    def frozen(
        self, rounds: list[Round], chains: int | None, generator: np.random.Generator
    ) -> tuple[ProposalKernel, Candidates]:
        """The kernel for the kept chains, and their starts."""


def accepts(proposed: Array, present: Array | float, uniforms: Array) -> NDArray[Any]:
    """The Metropolis-Hastings test, on the logs of the numerator and the denominator."""
    with np.errstate(invalid="ignore"):
        return proposed - present >= np.log1p(-uniforms)
