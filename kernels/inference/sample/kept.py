"""The kept chains: delayed acceptance (Christen and Fox 2005) of what a kernel proposes.

The kernel is reversible for a surrogate. A chain takes its proposal y from the state x with the
chance min(1, w(y) / w(x)), where w is the posterior over the surrogate. That leaves the posterior
invariant, however poor the surrogate is.
"""

from dataclasses import dataclass

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference import ratios
from daslice.kernels.inference.sample.kernel import (
    Candidates,
    ProposalKernel,
    States,
    Unusable,
    accepts,
)
from daslice.kernels.surrogates.density import Density

_MOST_SETTLING = 10  # steps for each move that a chain should make before it is kept


@dataclass
class KeptChains:
    """Exact chains under a kernel that no longer changes, and all that they have done."""

    exact: Density
    kernel: ProposalKernel
    present: States
    states: States  # after each step, on (step, chain)
    proposals: States  # at each step

    @classmethod
    def starting(
        cls,
        exact: Density,
        kernel: ProposalKernel,
        starts: Candidates,
        generator: np.random.Generator,
    ) -> "KeptChains":
        """The steps that take them from the surrogate to the posterior are not kept."""
        present = States(*starts, exact(starts.points))
        no_steps = present.at(None).at(slice(0))
        chains, moves = (
            cls(exact, kernel, present, no_steps, no_steps),
            np.zeros(len(starts.points)),
        )
        for _ in range(_MOST_SETTLING * kernel.settling_moves):
            before = chains.present.points
            chains.advance(1, generator)
            moves += (chains.present.points != before).any(axis=1)
            if moves.min() >= kernel.settling_moves and np.isfinite(chains.present.log_exact).all():
                break
        if not np.isfinite(chains.present.log_exact).all():
            raise Unusable
        return cls(exact, kernel, chains.present, no_steps, no_steps)

    @property
    def count(self) -> int:
        return len(self.present.points)

    @property
    def steps(self) -> int:
        return len(self.states.points)

    @property
    def log_ratios(self) -> Array:
        """Of the posterior to the surrogate, at every proposal."""
        return self.proposals.log_ratios.ravel()

    @property
    def efficiency(self) -> float:
        return ratios.efficiency(self.log_ratios)

    def advance(self, steps: int, generator: np.random.Generator) -> None:
        """After an exception, the chains are as they were."""
        present, states, proposals = self.present, list[States](), list[States]()
        while len(states) < steps:
            candidates = self.kernel.propose(present.candidates, steps - len(states), generator)
            proposals.append(self._evaluated(candidates, present))
            for step in range(len(candidates.points)):
                proposed = proposals[-1].at(step)
                uniforms = generator.random(self.count)
                present = _where(
                    accepts(proposed.log_ratios, present.log_ratios, uniforms), proposed, present
                )
                states.append(present.at(None))
        self.present = present
        self.states = _joined([self.states, *states])
        self.proposals = _joined([self.proposals, *proposals])

    def _evaluated(self, candidates: Candidates, present: States) -> States:
        """In one batch, and without the points at which a subchain has not moved."""
        has_moved = (candidates.points != present.points).any(axis=2)
        log_exact = np.tile(present.log_exact, (len(has_moved), 1))
        log_exact[has_moved] = self.exact(candidates.points[has_moved])
        return States(*candidates, log_exact)


def _where(taken: Array, proposed: States, present: States) -> States:
    log_exact = np.where(taken, proposed.log_exact, present.log_exact)
    return States(*present.candidates.where(taken, proposed.candidates), log_exact)


def _joined(parts: list[States]) -> States:
    return States(*map(np.concatenate, zip(*parts, strict=True)))
