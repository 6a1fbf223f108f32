"""Independence Metropolis-Hastings, with local moves where the proposal is light.

An independent proposal does not depend on the chain's state, so all exact evaluations of a stretch
can run at once. Those of a low ratio of posterior to proposal are thinned out before they reach a
chain, where they would only repeat its state: this is Tierney's (1994) rejection sampling chain.

After each step, a chain tries a local move, with a chance that is next to nothing unless its ratio
is high. That chance enters Hastings's ratio.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.check import ratios
from daslice.kernels.inference.check.evidence import Evidence, log_mean, log_mean_of_moments
from daslice.kernels.inference.check.tails import TOLERATED, Audit
from daslice.kernels.inference.posterior import Posterior
from daslice.kernels.inference.sample.kept import accepts
from daslice.kernels.surrogates.emulator_fit import EmulatorFit
from daslice.kernels.surrogates.proposal import Proposal

_WARNED = 2 * TOLERATED  # missed mass that could not be learnt
_FIRST_AUDIT, _AUDIT_GROWTH = 400, 1.6  # in proposals: more audits see more, and cost calls
_LONGEST_JUMP = 2.5  # of a nuisance parameter, in differences of draws: half of it is about best
_STEEPNESS = 4.0  # of a local move's chance in the ratio; a gentler one spends calls in the bulk


@dataclass
class IndependenceChains:
    posterior: Posterior
    proposal: Proposal
    audit: Audit
    points: Array
    values: Array
    thinned_below: float = -math.inf  # the log-ratio under which a proposal may be dropped
    # Rows: a proposed point, its log-posterior, and the log of its ratio to the proposal.
    proposed: list[Array] = field(default_factory=list)
    moments: Array = field(default_factory=lambda: np.zeros(3))
    waiting: list[Array] = field(
        default_factory=list
    )  # such rows, too few for a step of all chains
    audited: int = 0  # how many of them there were at the last audit
    calls_a_step = 1.05

    @property
    def count(self) -> int:
        return len(self.points)

    @property
    def method(self) -> str:
        return f"Independence Metropolis-Hastings, proposing from {self.proposal.fit.description}"

    @property
    def log_ratios(self) -> Array:
        return np.concatenate([np.empty(0), *(block[:, -1] for block in self.proposed)])

    @property
    def efficiency(self) -> float:
        return ratios.efficiency(self.log_ratios)

    @property
    def needs_audit(self) -> bool:
        """Whether proposals have met a high ratio since the last one, and that is a while ago."""
        seen = self.log_ratios
        if self.audit.is_unmeasured or self.audit.missed > _WARNED:
            return False  # no further audit could lift the warning
        is_due = len(seen) >= max(_AUDIT_GROWTH * self.audited, _FIRST_AUDIT)
        return is_due and bool(seen[self.audited :].max() > self.audit.level + 0.3)

    def drawn(self) -> Array:
        """`proposed`, with importance weights for the ratios."""
        rows = np.concatenate([np.empty((0, self.points.shape[1] + 2)), *self.proposed])
        if len(rows):
            rows[:, -1] += log_mean_of_moments(self.moments).log
        return rows

    def advance(self, steps: int, generator: np.random.Generator) -> Array:
        """For the calls of so many steps. Thinning leaves fewer, or even none."""
        draws = self.proposal.draw(self.count * steps, generator)
        values = self.posterior(draws.points)
        rows = np.column_stack([draws.points, values, values - draws.values])
        present = self._rows(self.points, self.values)
        is_kept = accepts(rows[:, -1], self.thinned_below, generator.random(len(rows)))
        kept = np.vstack([*self.waiting, rows[is_kept]])
        steps = len(kept) // self.count
        kept, waiting = np.split(kept, [steps * self.count])
        trace, nuisance = np.empty((self.count, steps, present.shape[1])), self._nuisance_columns()
        jumps = self._jumps(nuisance, steps, generator) if nuisance else None
        for step, proposed in enumerate(kept.reshape(steps, *present.shape)):
            new, old = np.maximum([proposed[:, -1], present[:, -1]], self.thinned_below)
            taken = accepts(new, old, generator.random(self.count))
            present[taken] = proposed[taken]
            self._move_locally(present, generator)
            if jumps is not None:
                self._move_by(jumps[step], present, generator)
            trace[:, step] = present
        self.points, self.values, self.waiting = present[:, :-2], present[:, -2], [waiting]
        self.proposed, self.moments = (
            [np.vstack([*self.proposed, rows])],
            self.moments + draws.moments,
        )
        return trace[..., :-1]

    def evidence(self) -> Evidence:
        """By importance sampling. Its error includes the mass that the audit found missed."""
        found = log_mean(self.log_ratios[None]).times(log_mean_of_moments(self.moments))
        return found.times(Evidence(0.0, self.audit.missed))

    def warnings(self) -> list[str]:
        if self.audit.missed > _WARNED:
            share = f"that hold about {self.audit.missed:.0%} of the mass"
        elif self.audit.is_unmeasured:
            share = "that are too widely spread for their mass to be measured"
        elif ratios.misses_a_tail(self.log_ratios):
            share = "that the chains rarely reach"
        else:
            return []
        improper = " Under a flat prior, the posterior may be improper." * (
            not self.posterior.prior
        )
        return [
            f"The posterior is far above its surrogate in places {share}, so a tail or a mode is "
            f"being missed, and the spread and the evidence may be too small.{improper}"
        ]

    def _move_locally(self, present: Array, generator: np.random.Generator) -> None:
        """Change these rows in place."""
        chances = self._log_chances(present[:, -1])
        rows = np.flatnonzero(chances > -generator.exponential(size=len(present)))
        if not len(rows) or self.posterior.calls_left < len(rows):
            return
        ends, hastings = self.audit.moves.propose(present[rows, :-2], generator)
        values = self.posterior(ends)
        proposed = self._rows(ends, values)
        taken = accepts(
            values + self._log_chances(proposed[:, -1]) + hastings,
            present[rows, -2] + chances[rows],
            generator.random(len(rows)),
        )
        present[rows[taken]] = proposed[taken]

    def _nuisance_columns(self) -> list[int]:
        """Those worth a move of their own: an emulator's proposal has them right already."""
        solver = self.posterior.solver
        if solver is None or isinstance(self.proposal.fit, EmulatorFit):
            return []
        return [k for k in range(self.points.shape[1]) if k not in solver.columns]

    def _jumps(self, columns: list[int], steps: int, generator: np.random.Generator) -> Array:
        """On (step, chain), and in these columns only: differences of draws, so symmetric."""
        points = self.proposal.draw(2 * steps * self.count, generator).points
        one, other = points.reshape(2, steps, *self.points.shape)
        lengths = generator.random((steps, self.count, 1)) * _LONGEST_JUMP / math.sqrt(len(columns))
        return lengths * (one - other) * np.isin(np.arange(points.shape[1]), columns)

    def _move_by(self, jumps: Array, present: Array, generator: np.random.Generator) -> None:
        """A Metropolis step, in place. It costs no solve if only nuisance parameters change."""
        values = self.posterior(ends := present[:, :-2] + jumps)
        taken = accepts(values, present[:, -2], generator.random(self.count))
        present[taken] = self._rows(ends, values)[taken]

    def _rows(self, points: Array, values: Array) -> Array:
        return np.column_stack([points, values, values - self.proposal(points)])

    def _log_chances(self, log_ratios: Array) -> Array:
        return _STEEPNESS * np.minimum(log_ratios - self.audit.level - 0.5, 0.0)
