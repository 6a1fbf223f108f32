"""Kept chains that run a subchain on a cheap level, and correct it with one exact evaluation."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.inference.evidence import UNKNOWN, Evidence, bridge, log_mean
from daslice.kernels.inference.fallback import MAX_EVIDENCE_ERROR
from daslice.kernels.inference.kept import accepts
from daslice.kernels.inference.pooled.density import Density
from daslice.kernels.inference.pooled.sweep import Chains, Sweep, generator_of
from daslice.kernels.inference.ratios import HEAVY_TAIL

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
            values = self.exact.rows(proposals.points[moved]).values
            proposed[moved] = values - proposals.values[moved]
        return proposals, proposed, accepts(proposed, ratios, generator.random(len(ratios)))


class Subchains:
    def __init__(
        self,
        method: str,
        kernel: Delayed,
        start: tuple[Chains, Array],
        seed: np.random.SeedSequence,
        unseen: float,
    ) -> None:
        """`unseen` bounds the share of the evidence's terms that the chains may never show."""
        self.method, self._kernel, self._state, self._unseen = method, kernel, start, unseen
        self._seed, self._evidence_seed = seed.spawn(2)
        # For each step: the labels, whether the chains moved, and for the state before it and the
        # proposal, log(exact / cheap) and log(cheap / the references' mixture).
        self._history: list[Array] = []

    def advance(self, steps: int) -> Array:
        (chains, ratios), history = self._state, []
        states = np.empty((len(ratios), steps, chains.points.shape[1]))
        for step in range(steps):
            generator = generator_of(self._seed, len(self._history) + step)
            proposals, proposed, taken = self._kernel.step(chains, ratios, generator)
            fits = [
                c.values - self._kernel.sweep.log_mixture(c.points) for c in (chains, proposals)
            ]
            moved = taken & (proposals.points != chains.points).any(axis=1)
            history.append(np.array([chains.labels, moved, ratios, proposed, *fits]))
            chains, ratios = chains.where(taken, proposals), np.where(taken, proposed, ratios)
            states[:, step] = chains.points
        self._state = chains, ratios
        self._history += history
        return states

    def evidence(self) -> Evidence:
        """Bridge sampling between the cheap level and the references, whose draws are cheap.

        A subchain is reversible, so a state x and its proposal y, both weighted by 1 / (w(x) +
        w(y)) with w = exact / cheap, sample the cheap level. The weights' mean is half the ratio
        of the two levels' integrals.
        """
        if not self._history or self._unseen >= MAX_EVIDENCE_ERROR:
            return UNKNOWN
        history, sweep = np.stack(self._history, axis=-1), self._kernel.sweep
        log_weights, fits = -np.logaddexp(history[2], history[3]), history[4:]
        generator, at_draws = np.random.default_rng(self._evidence_seed), np.empty(0)
        while True:
            for _ in range(max(len(at_draws), _FIRST_DRAWS) // 250):
                points = sweep.draw(250, generator)[0]
                seen = self._kernel.cheap.rows(points).values - sweep.log_mixture(points)
                at_draws = np.append(at_draws, seen)
            middle = bridge(fits[0], at_draws).log + math.log(len(at_draws) * 4 / fits[0].size)
            above = log_mean(special.log_expit(at_draws[None] - middle) + middle)
            below = log_mean(np.logaddexp(*special.log_expit(middle - fits)) + log_weights)
            error = math.hypot(above.error, below.error)
            if not error > _GOOD_EVIDENCE or len(at_draws) >= min(_MAX_DRAWS, 8 * fits[0].size):
                break
        found = Evidence(above.log - below.log, math.hypot(error, self._unseen))
        return found if found.error < MAX_EVIDENCE_ERROR else UNKNOWN

    def doubts(self) -> list[str]:
        if not self._history:
            return []
        labels, moved, _, proposed = np.stack(self._history, axis=-1)[:4]
        found = self._kernel.sweep.doubts(labels.astype(np.intp))
        advice = "Give a better approximation, or none."
        stay = max(np.diff(np.flatnonzero([1, *chain, 1])).max() for chain in moved)
        if stay > max(25, min(_LONGEST_STAY * moved.size, moved.shape[1] / 2)):
            found.append(
                f"A chain stuck for {stay:,} of its {moved.shape[1]:,} steps, where the "
                f"approximation is much too low. {advice}"
            )
        ratios = np.unique(proposed[np.isfinite(proposed)])
        largest = ratios[-math.isqrt(len(ratios)) - 1 :]
        if len(ratios) >= 400 and np.mean(largest[1:] - largest[0]) > HEAVY_TAIL:
            found.append(
                "The ratio of the posterior to the approximation is heavy-tailed, so the chains "
                f"may miss a part of the posterior. {advice}"
            )
        return found
