"""Learn a proposal in rounds: draw from it, evaluate, and refit to all that is known.

This is adaptive importance sampling (Oh and Berger 1992), with a regression as its update.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array, show
from daslice.kernels.errors import SamplingError
from daslice.kernels.inference.check.evidence import log_mean, log_mean_of_moments
from daslice.kernels.inference.check.ratios import efficiency
from daslice.kernels.inference.check.tails import Audit, too_light
from daslice.kernels.inference.check.walkers import Walkers
from daslice.kernels.inference.fit.candidates import (
    LOST,
    MOST_FITTED_DIMENSIONS,
    MOST_MAPS,
    POOR,
    TRIAL_ROUNDS,
    Candidate,
    first_fits,
    survivors,
)
from daslice.kernels.inference.fit.multifidelity import Multifidelity
from daslice.kernels.inference.posterior import Posterior
from daslice.kernels.surrogates.density import log_prior
from daslice.kernels.surrogates.emulator_fit import EmulatorFit
from daslice.kernels.surrogates.fit import Examples, Fit, depth_of_bulk
from daslice.kernels.surrogates.network_fit import NetworkFit
from daslice.kernels.surrogates.proposal import Proposal
from daslice.kernels.surrogates.transport_mixture import TransportMixture
from daslice.kernels.target.frame import Frame

GOOD_ENOUGH = 0.04  # an error in the log-density that costs chains about 5% of their calls
SMALLEST_ROUND = 16
_GROWTH, _LARGEST_ROUND = 0.3, 3000  # larger rounds save refits, and learn less from a call
_LEAST_GROWTH = 0.02  # of all evaluations, the search's too: less would hardly change a fit
_CALLS_BEFORE_LOST = 45  # a dimension
_ENDLESS = 1e7  # times an optimum's size: a ridge that is as high this far out has no end
# Of a refitted proposal's draws, where the one before it was too light. A network creeps along a
# ridge, while a map jumps there at once and is noisier.
_STILL_NETWORK, _STILL_MAPS = 0.01, 0.04
_MOST_TIPS = 4  # separate places where a fit is wrong, that may be no more than ends of ridges
_SURPRISE = 10.0  # how far above the proposal a point must be to suggest another mode
_MOST_CALLS = 4000  # a dimension, whatever more might gain


class Round(NamedTuple):
    proposal: Proposal
    points: Array  # drawn from it
    values: Array


@dataclass
class Training:
    posterior: Posterior
    frames: list[Frame]
    multifidelity: Multifidelity | None
    candidates: list[Candidate] = field(default_factory=list)
    # A block a round. Rows: a draw, its log-posterior, and the log of its importance weight.
    drawn: list[Array] = field(default_factory=list)
    progress: list[tuple[int, float]] = field(default_factory=list)  # calls and efficiency
    calls: int = 0
    rounds_due: int = 2
    failed_checks: int = 0
    has_tried_network: bool = False
    has_tried_subchains: bool = False  # on its emulator
    has_met_sheet: bool = False
    good_enough: float = GOOD_ENOUGH

    @classmethod
    def around(
        cls,
        posterior: Posterior,
        frames: Sequence[Frame],
        multifidelity: Multifidelity | None,
        generator: np.random.Generator,
    ) -> "Training":
        """Starts from Laplace's approximation at each mode."""
        new = cls(posterior, list(frames), multifidelity)
        for kind in first_fits(posterior, frames):
            if kind is NetworkFit:
                new.add_network(generator)
                continue
            if kind is EmulatorFit:
                fit: Fit = EmulatorFit.around(frames, posterior.prior, posterior.solver)
                fit = fit.refitted(new.examples(), generator)
            else:
                fit = TransportMixture.at_modes(frames, new.examples(), posterior.prior, generator)
            new.candidates.append(Candidate(new._proposal(fit, generator)))
        return new

    @property
    def best(self) -> Candidate:
        return max(self.candidates, key=lambda one: one.efficiency)

    def advance(
        self, n_eff: int, most: float, generator: np.random.Generator
    ) -> tuple[Round, tuple[Array, float] | None]:
        """One round, of the best fit. And any point far above the maps, with its likelihood."""
        dim, modes = self.posterior.table.shape[1] - 2, min(len(self.frames), MOST_MAPS)
        has_network = any(one.is_network for one in self.candidates)
        has_maps = not all(one.is_network or one.is_emulator for one in self.candidates)
        # Once learning has cost as much as the draws will, rounds stop growing.
        sampling = n_eff / max(self.best.efficiency, 0.01)
        size = max(
            24 + 4 * (dim if has_maps or has_network else min(dim, 10)) * modes,
            dim**2 / 2 * has_maps,
            96 * len(self.candidates) * has_network,
            _GROWTH * min(self.calls, sampling),
            _LEAST_GROWTH * len(self.posterior.table),
        )
        size = min(SMALLEST_ROUND * math.ceil(size / SMALLEST_ROUND), _LARGEST_ROUND)
        size = int(max(most, SMALLEST_ROUND)) if most < size + SMALLEST_ROUND else size
        first, each = len(self.posterior.table), size // len(self.candidates)
        rounds = {id(one): self._evaluate(one, each, generator) for one in self.candidates}
        latest = rounds[id(self.best)]
        surprise = self._surprise(self.posterior.table[first:]) if has_maps else None
        self.rounds_due -= 1
        self.progress.append((self.calls, self.best.efficiency))
        self.candidates = survivors(self.candidates, len(self.progress), self.rounds_due <= 0)
        if self.posterior.prior is None:
            self._refuse_if_improper()
        self.refit(generator)
        return latest, surprise

    def refit(self, generator: np.random.Generator) -> None:
        examples = self.examples()
        for candidate in self.candidates:
            fit = candidate.proposal.fit.refitted(examples, generator)
            before, candidate.proposal = candidate.proposal, self._proposal(fit, generator)
            draws = candidate.proposal.draw(400, generator)
            gains = draws.values - before(draws.points)
            level = too_light(float(np.median(gains)), max(candidate.efficiency, 0.5))
            tolerated = _STILL_NETWORK if candidate.is_network else _STILL_MAPS
            candidate.is_still = bool(np.mean(gains > level) < tolerated)

    def wants_network(self, n_eff: int) -> bool:
        dim, seen = len(self.frames[0].centre), max(self.best.efficiencies[-2:], default=0.0)
        if self.has_tried_network or self.rounds_due > 0 or dim > MOST_FITTED_DIMENSIONS:
            return False
        is_lost = seen < LOST and self.calls > _CALLS_BEFORE_LOST * dim
        return is_lost or (seen < POOR and not self.would_gain(n_eff, seen))

    def add_network(self, generator: np.random.Generator) -> None:
        fit: Fit = NetworkFit.around(self.frames, self.posterior.prior)
        for _ in range(2):
            fit = fit.refitted(self.examples(), generator)
        rival = [self.best] if self.candidates else []
        self.candidates = [*rival, Candidate(self._proposal(fit, generator))]
        self.rounds_due, self.has_tried_network = TRIAL_ROUNDS, True

    def is_finished(self, n_eff: int, allowance: float) -> bool:
        """Whether more learning would cost more calls than it saves, or cannot be paid for."""
        if not self.drawn:
            return False
        if allowance < SMALLEST_ROUND or self.calls > _MOST_CALLS * len(self.frames[0].centre):
            return True
        best = self.best
        earlier = [seen for calls, seen in self.progress if calls < self.calls / 3]
        has_stalled = len(earlier) > 2 * TRIAL_ROUNDS and best.efficiency < max(earlier[-3:])
        # Refits may never settle. After twice the cost of the draws, that is left to the check.
        is_still = best.is_still or self.calls * best.efficiency > 2 * n_eff
        pays = not has_stalled and self.would_gain(n_eff, best.efficiency)
        return self.rounds_due <= 0 and is_still and not pays

    def would_gain(self, n_eff: int, efficiency: float, extra_calls: int = 0) -> bool:
        """Waste falls about as calls to the power -0.6, which sets the best amount of learning."""
        wasted = n_eff * (1 / max(efficiency, 1e-6) - 1.1)
        return self.calls + extra_calls < 0.5 * wasted

    def judged(self, found: Audit) -> Audit:
        """Once a missed sheet has shown itself, any trace of it fails the check."""
        is_unmeasured = found.scattered > (0 if self.has_met_sheet else _MOST_TIPS)
        self.has_met_sheet |= is_unmeasured
        return found._replace(is_unmeasured=is_unmeasured)

    def reject(self, candidate: Candidate, generator: np.random.Generator) -> None:
        """After a check that has found mass which it misses. At last a network takes over."""
        candidate.failed_checks += 1
        self.failed_checks += 1
        self.rounds_due = 2
        has_fallback = len(self.frames[0].centre) <= MOST_FITTED_DIMENSIONS
        tries = math.inf if candidate.is_network else 3 if candidate.is_emulator else 2
        if candidate.failed_checks >= tries and has_fallback:
            self.candidates = [one for one in self.candidates if one is not candidate]
        self.refit(generator)
        if not self.candidates:
            self.add_network(generator)

    def examples(self) -> Examples:
        points, values = self.posterior.seen()
        top, dim = values.max(), points.shape[1]
        floor = top - depth_of_bulk(dim) - 4 * np.spacing(abs(top))  # below the top, however large
        # In a funnel, the top is far above where the mass is.
        floor = min(floor, self.value_quantile(0.005) - 4)
        if self.multifidelity:
            points, values = self.multifidelity.examples(points, values)
        recent = np.concatenate([np.empty((0, dim + 2)), *self.drawn[-6:]])
        solves = self.posterior.seen(with_differences=True)
        draws, log_weights = recent[:, :-2], recent[:, -1]
        return Examples(points, values, float(floor), draws, log_weights, solves, self.good_enough)

    def log_mass(self) -> float:
        """The posterior's, by the last two rounds."""
        found = log_mean(np.concatenate(self.drawn[-2 * len(self.candidates) :])[None, :, -1]).log
        return found if math.isfinite(found) else self.best.proposal.log_mass

    def typical_log_weight(self) -> float:
        """The mean importance weight's, unless a few make the mean."""
        return min(self.log_mass(), float(np.quantile(self.drawn[-1][:, -1], 0.75, method="lower")))

    def lowest_typical(self) -> float:
        return self.value_quantile(0.005) - 1

    def value_quantile(self, share: float) -> float:
        """The log-posterior below which this share of the mass lies, by all draws so far."""
        rows = np.concatenate([np.empty((0, 2)), *(block[:, -2:] for block in self.drawn)])
        if not np.isfinite(rows[:, 1]).any():
            return math.inf
        values, log_weights = rows[np.argsort(rows[:, 0])].T
        return float(values[np.searchsorted(np.cumsum(special.softmax(log_weights)), share)])

    def starts(self, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """Points that are near to posterior draws, and their values."""
        rows = np.concatenate(self.drawn[-4:])
        if not np.isfinite(rows[:, -1]).any():
            points, values = self.posterior.seen()
            rows = np.column_stack([points, values, values])
        # Without replacement, by Gumbel's trick.
        keys = rows[:, -1] + generator.gumbel(size=len(rows))
        chosen = np.resize(np.argsort(-keys)[: np.isfinite(keys).sum()], count)
        return rows[chosen, :-2], rows[chosen, -2]

    def _proposal(self, fit: Fit, generator: np.random.Generator) -> Proposal:
        best = self.posterior.best_log_likelihood
        return Proposal.around(fit, best, generator)

    def _evaluate(self, candidate: Candidate, count: int, generator: np.random.Generator) -> Round:
        proposal = candidate.proposal
        probes = proposal.fit.probes(count // 3, generator)
        probes = probes[proposal.may_matter(probes)]
        if candidate.is_network and self.drawn:  # it does not reach beyond its data by itself
            level = too_light(self.log_mass(), 0.5)
            size = int(np.clip(count // 24, 8, 64))
            walkers = Walkers(
                self.posterior, proposal, level, self.lowest_typical(), size, generator
            )
            walkers.follow_ridges(4, self.log_mass(), count / 4)
            for _ in range(count // (6 * size)):
                walkers.step()
            count, self.calls = count - walkers.calls, self.calls + walkers.calls
        draws = proposal.draw(max(count - len(probes), 8), generator)
        values = self.posterior(np.concatenate([probes, draws.points]))[len(probes) :]
        log_weights = values - draws.values + log_mean_of_moments(draws.moments).log
        self.calls += len(probes) + len(values)
        self.drawn.append(np.column_stack([draws.points, values, log_weights]))
        candidate.efficiencies.append(efficiency(log_weights))
        return Round(proposal, draws.points, values)

    def _surprise(self, rows: Array) -> tuple[Array, float] | None:
        """As on the flank of a mode that the search has missed."""
        points = np.ascontiguousarray(rows[:, :-2])
        values = rows[:, -2] + log_prior(self.posterior.prior, points)
        is_high = values > self.examples().floor
        surprises = np.where(is_high, values - np.fmax(self.best.proposal.fit(points), -1e300), 0.0)
        best = int(surprises.argmax())
        return (points[best], float(rows[best, -2])) if surprises[best] > _SURPRISE else None

    def _refuse_if_improper(self) -> None:
        points, values = self.posterior.seen()
        high = points[values > values.max() - depth_of_bulk(points.shape[1])]
        sizes = np.max([np.abs(frame.centre) + frame.scales() for frame in self.frames], axis=0)
        distances = np.abs(high / sizes).max(axis=1)
        if distances.max(initial=0) > _ENDLESS:
            raise SamplingError(
                f"the log-likelihood is as high at x = {show(high[distances.argmax()])} as at its "
                "optimum, so under a flat prior the posterior is improper. Give a prior."
            )
