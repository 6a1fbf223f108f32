"""A kernel that proposes the end of a short chain on the surrogate.

This is the surrogate transition method of Liu (2001), or two-level delayed acceptance (Lykkegaard
et al. 2023).
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.inference.evidence import (
    MAX_EVIDENCE_ERROR,
    UNKNOWN,
    Evidence,
    bridge,
    log_mean,
)
from daslice.kernels.inference.ratios import HEAVY_TAIL, hills_index
from daslice.kernels.inference.sample.kernel import Candidates, States
from daslice.kernels.inference.sample.moves import Move
from daslice.kernels.inference.sample.references import References
from daslice.kernels.surrogates.density import Density

_LONGEST_STAY = 0.02  # of all draws
_ADVICE = "Give a better approximation, or none."


class Subchain(NamedTuple):
    """The steps within one mode: some ellipses, the main move, and as many ellipses again."""

    move: Move
    steps: int
    ellipses: Move
    mean_ellipses: float


@dataclass
class Subchains:
    """A `ProposalKernel`: a jump between modes, the mode's subchain, and another jump."""

    method: str
    density: Density
    references: References
    subchains: list[Subchain]  # one for each mode
    calls_a_step: float
    evidence_draws: int  # from the references, at each step of a chain
    unseen: float  # bounds the share of the evidence's terms that the chains may never show
    at_references: Array = field(default_factory=lambda: np.empty(0))  # log(density / references)

    @property
    def settling_moves(self) -> int:
        """More where the chains must first spread over the modes."""
        return 3 if len(self.subchains) == 1 else 12

    def __call__(self, points: Array) -> Array:
        return self.density(points)

    def propose(
        self, present: Candidates, steps: int, generator: np.random.Generator
    ) -> Candidates:
        jumped = self.references.jump(self.density, present, generator)
        ends = self.references.jump(self.density, self._within_modes(jumped, generator), generator)
        if self.unseen < MAX_EVIDENCE_ERROR:
            points = self.references.draw(self.evidence_draws * len(ends.points), generator)
            log_ratios = self.density(points) - self.references.log_density(points)
            self.at_references = np.append(self.at_references, log_ratios)
        return Candidates(ends.points[None], ends.log_surrogate[None], ends.labels[None])

    def _within_modes(self, chains: Candidates, generator: np.random.Generator) -> Candidates:
        points, values = chains.points.copy(), chains.log_surrogate.copy()
        for label in np.unique(chains.labels):
            subchain, rows = self.subchains[label], chains.labels == label
            density = self.references.within(self.density, label)
            around = subchain.ellipses, int(generator.poisson(subchain.mean_ellipses))
            x, seen = points[rows], values[rows] + self.references.log_share(points[rows], label)
            for move, count in (around, (subchain.move, subchain.steps), around):
                if count:
                    trace = move.move(density, x, seen, 1, count, generator)
                    x, seen = trace.points[:, 0], trace.values[:, 0]
            points[rows], values[rows] = x, seen - self.references.log_share(x, label)
        return Candidates(points, values, chains.labels)

    def evidence(self, states: States, proposals: States) -> Evidence:
        """Bridge sampling between the surrogate and the references.

        A subchain is reversible, so a state x and its proposal y, both weighted by 1 / (w(x) +
        w(y)) with w = exact / surrogate, sample the surrogate. The weights' mean is half the ratio
        of the two integrals.
        """
        if len(states.points) < 2 or not len(self.at_references):
            return UNKNOWN
        pair = states.at(slice(-1)), proposals.at(slice(1, None))
        log_weights = -np.logaddexp(pair[0].log_ratios, pair[1].log_ratios).T
        fits = np.array([(s.log_surrogate - self.references.log_density(s.points)).T for s in pair])
        at_references = self.at_references
        middle = bridge(fits[0], at_references).log + math.log(
            4 * len(at_references) / fits[0].size
        )
        above = log_mean(special.log_expit(at_references[None] - middle) + middle)
        below = log_mean(np.logaddexp(*special.log_expit(middle - fits)) + log_weights)
        found = Evidence(above.log - below.log, math.hypot(above.error, below.error, self.unseen))
        return found if found.error < MAX_EVIDENCE_ERROR else UNKNOWN

    def warnings(self, states: States, proposals: States) -> list[str]:
        found = self.references.warnings(states.labels)
        moved = (np.abs(np.diff(states.points, axis=0)).sum(axis=2) > 0).T
        stay = max(np.diff(np.flatnonzero([1, *chain, 1])).max() for chain in moved)
        if stay > max(25, min(_LONGEST_STAY * moved.size, moved.shape[1] / 2)):
            found.append(
                f"A chain stuck for {stay:,} of its {len(states.points):,} steps, where the "
                f"approximation is much too low. {_ADVICE}"
            )
        log_ratios = np.unique(proposals.log_ratios[np.isfinite(proposals.log_ratios)])
        if len(log_ratios) >= 400 and hills_index(log_ratios) > HEAVY_TAIL:
            found.append(
                "The ratio of the posterior to the approximation is heavy-tailed, so the chains "
                f"may miss a part of the posterior. {_ADVICE}"
            )
        return found
