"""Kept chains that run a subchain on a cheap level, and correct it with one exact evaluation.

This is the surrogate transition method of Liu (2001), or two-level delayed acceptance (Lykkegaard
et al. 2023).
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.inference.check.evidence import (
    MAX_EVIDENCE_ERROR,
    UNKNOWN,
    Evidence,
    bridge,
    log_mean,
)
from daslice.kernels.inference.check.ratios import HEAVY_TAIL, hills_index
from daslice.kernels.inference.sample.kept import accepts
from daslice.kernels.inference.sample.sweep import Chains, Sweep
from daslice.kernels.surrogates.density import Density

_LONGEST_STAY = 0.02  # of all draws
_FIRST_DRAWS, _MAX_DRAWS, _GOOD_EVIDENCE = 2000, 64_000, 0.05


@dataclass(frozen=True)
class Delayed:
    """The frozen kernel. A state is the cheap level's chains, and log(exact / cheap) at them."""

    cheap: Density
    exact: Density
    sweep: Sweep

    def step(
        self, chains: Chains, ratios: Array, generator: np.random.Generator
    ) -> tuple[Chains, Array, Array]:
        """The proposals, their ratios, and which of them are accepted."""
        proposals, proposed = self.sweep.step(self.cheap, chains, generator), ratios.copy()
        if (moved := (proposals.points != chains.points).any(axis=1)).any():
            values = self.exact(proposals.points[moved])
            proposed[moved] = values - proposals.values[moved]
        return proposals, proposed, accepts(proposed, ratios, generator.random(len(ratios)))


@dataclass
class Subchains:
    method: str
    kernel: Delayed
    chains: Chains
    ratios: Array
    unseen: float  # bounds the share of the evidence's terms that the chains may never show
    evidence_seed: int
    # On (6, chain, step): the labels, whether the chains moved, and for the state before it and the
    # proposal, log(exact / cheap) and log(cheap / the references' mixture).
    history: list[Array] = field(default_factory=list)
    known_evidence: list[float] = field(default_factory=list)  # its steps, value and error
    advice: str = "Give a better approximation, or none."  # which ends each warning
    calls_a_step = 1.0

    @property
    def count(self) -> int:
        return len(self.ratios)

    def is_stale(self) -> bool:
        """Whether the cheap level no longer gives the values that the chains hold."""
        try:
            return not np.allclose(
                self.kernel.cheap(self.chains.points), self.chains.values, 1e-9, 1e-4
            )
        except ValueError:  # it has other outputs
            return True

    def advance(self, steps: int, generator: np.random.Generator) -> Array:
        chains, ratios, history = self.chains, self.ratios, []
        states = np.empty((len(ratios), steps, chains.points.shape[1] + 1))
        for step in range(steps):
            proposals, proposed, taken = self.kernel.step(chains, ratios, generator)
            fits = [c.values - self.kernel.sweep.log_mixture(c.points) for c in (chains, proposals)]
            moved = taken & (proposals.points != chains.points).any(axis=1)
            history.append(np.array([chains.labels, moved, ratios, proposed, *fits]))
            chains, ratios = chains.where(taken, proposals), np.where(taken, proposed, ratios)
            states[:, step] = np.column_stack([chains.points, chains.values + ratios])
        self.chains, self.ratios = chains, ratios
        self.history = [np.dstack([*self.history, *history])]
        return states

    def evidence(self) -> Evidence:
        """It is kept, since it takes thousands of calls of the cheap level."""
        if not self.history or self.unseen >= MAX_EVIDENCE_ERROR:
            return UNKNOWN
        if self.known_evidence[:1] != [steps := self.history[0].shape[2]]:
            self.known_evidence = [steps, *self._bridged()]
        return Evidence(*self.known_evidence[1:])

    def _bridged(self) -> Evidence:
        """Bridge sampling between the cheap level and the references, whose draws are cheap.

        A subchain is reversible, so a state x and its proposal y, both weighted by 1 / (w(x) +
        w(y)) with w = exact / cheap, sample the cheap level. The weights' mean is half the ratio
        of the two levels' integrals.
        """
        history, sweep = self.history[0], self.kernel.sweep
        log_weights, fits = -np.logaddexp(history[2], history[3]), history[4:]
        generator, at_draws = np.random.default_rng(self.evidence_seed), np.empty(0)
        while True:
            for _ in range(max(len(at_draws), _FIRST_DRAWS) // 250):
                points = sweep.draw(250, generator)[0]
                seen = self.kernel.cheap(points) - sweep.log_mixture(points)
                at_draws = np.append(at_draws, seen)
            middle = bridge(fits[0], at_draws).log + math.log(len(at_draws) * 4 / fits[0].size)
            above = log_mean(special.log_expit(at_draws[None] - middle) + middle)
            below = log_mean(np.logaddexp(*special.log_expit(middle - fits)) + log_weights)
            error = math.hypot(above.error, below.error)
            if not error > _GOOD_EVIDENCE or len(at_draws) >= min(_MAX_DRAWS, 8 * fits[0].size):
                break
        found = Evidence(above.log - below.log, math.hypot(error, self.unseen))
        return found if found.error < MAX_EVIDENCE_ERROR else UNKNOWN

    def warnings(self) -> list[str]:
        if not self.history:
            return []
        labels, moved, _, proposed = self.history[0][:4]
        found = self.kernel.sweep.warnings(labels.astype(np.intp))
        stay = max(np.diff(np.flatnonzero([1, *chain, 1])).max() for chain in moved)
        if stay > max(25, min(_LONGEST_STAY * moved.size, moved.shape[1] / 2)):
            found.append(
                f"A chain stuck for {stay:,} of its {moved.shape[1]:,} steps, where the "
                f"approximation is much too low. {self.advice}"
            )
        ratios = np.unique(proposed[np.isfinite(proposed)])
        if len(ratios) >= 400 and hills_index(ratios) > HEAVY_TAIL:
            found.append(
                "The ratio of the posterior to the approximation is heavy-tailed, so the chains "
                f"may miss a part of the posterior. {self.advice}"
            )
        return found
