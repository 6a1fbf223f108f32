"""The `KernelTuner`s of subchains: on a coarse level, and on the exact one as the last resort."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.errors import SamplingError
from daslice.kernels.inference.evaluations import Evaluations
from daslice.kernels.inference.rounds import Round
from daslice.kernels.inference.sample import holes
from daslice.kernels.inference.sample.hamiltonian import TRAJECTORIES
from daslice.kernels.inference.sample.kernel import Candidates, Unusable
from daslice.kernels.inference.sample.pooled_chains import PooledChains
from daslice.kernels.inference.sample.references import MATTERS, References
from daslice.kernels.inference.sample.slices import AXES, ELLIPSES
from daslice.kernels.inference.sample.subchains import Subchain, Subchains
from daslice.kernels.surrogates import costs
from daslice.kernels.surrogates.coarse_levels import CoarseLevels
from daslice.kernels.surrogates.density import Density
from daslice.kernels.surrogates.exact_level import ExactLevel
from daslice.kernels.surrogates.surrogate import Examples

_CHAINS = 8
# Of the evaluations beside another move. Ellipses are never rejected, so no chain stands still.
_ELLIPSES_SHARE = {ELLIPSES: 0.0, AXES: 0.05, TRAJECTORIES: 0.015}
_PROMISING_ERROR = 2.5  # of a level: until it is this close, its chains need only arrive
_MOST_ERROR = 1.6  # beyond, the kept chains would stick for long
_CHEAP_EVIDENCE_DRAWS = 8
_STEPS_A_SAMPLE = 5  # on the exact level: shorter steps store more draws, and longer ones stop late


@dataclass
class _OnPools:
    """What both share: a pool of chains in each mode, whose states are the draws."""

    evaluations: Evaluations
    pools: list[PooledChains]

    proposal = None
    log_integral = 0.0

    @property
    def is_settled(self) -> bool:
        return all(pool.is_settled for pool in self.pools)

    def __call__(self, points: Array) -> Array:
        return self.pools[0].density(points)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """Recent states that have not been evaluated, in their chains' order."""
        parts = []
        for pool in self.pools:
            states = self._unused_states(pool)
            size = min(math.ceil(count / len(self.pools)), len(states))
            parts.append(states[np.linspace(0, len(states) - 1, size).astype(int)])
        return np.vstack(parts)

    def _unused_states(self, pool: PooledChains) -> Array:
        states = pool.recent()[0]
        states = states[np.sort(np.unique(states, axis=0, return_index=True)[1])]
        return states[~self.evaluations.has(states)]

    def _subchains(self, moves: Sequence[str], calls: Sequence[float]) -> list[Subchain]:
        """In each mode, a subchain makes that mode's move for about that many evaluations."""
        return [
            Subchain(
                move=pool.move(name),
                steps=max(1, round(budget / pool.step_calls[name])),
                ellipses=pool.move(ELLIPSES),
                mean_ellipses=_ELLIPSES_SHARE[name] * budget / pool.step_calls[ELLIPSES] / 2,
            )
            for pool, name, budget in zip(self.pools, moves, calls, strict=True)
        ]

    def _references(self) -> References:
        log_masses = []
        for pool in self.pools:
            states, values = pool.recent()
            log_masses.append(np.mean(values - pool.reference.log_density(states)))
        return References([pool.reference for pool in self.pools], special.softmax(log_masses))

    def _starts(self, kernel: Subchains, chains: int | None) -> Candidates:
        """In every mode that may matter, so that R-hat shows chains that cannot cross."""
        weights = kernel.references.rough_weights
        order = np.argsort(-weights)
        order = order[weights[order] > MATTERS / 2]
        turns, places = np.divmod(np.arange(chains or _CHAINS), len(order))
        pools = [self.pools[k] for k in order[places]]
        points = np.array([p.points[k % len(p.points)] for p, k in zip(pools, turns, strict=True)])
        return Candidates(points, kernel(points), order[places])


@dataclass
class CoarseSubchains(_OnPools):
    """A `KernelTuner` on a coarse level. Calls cost little, so the pools go on while that pays."""

    surrogate: CoarseLevels
    n_eff: int

    own_cost = 1.0

    @classmethod
    def around(
        cls,
        surrogate: CoarseLevels,
        evaluations: Evaluations,
        pools: list[PooledChains],
        n_eff: int,
    ) -> Self:
        tuner = cls(evaluations, pools, surrogate, n_eff)
        tuner._warm_up()
        return tuner

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        with unusable_if_it_fails():
            for pool in self.pools:
                if len(self._unused_states(pool)) < 2 * count / len(self.pools):
                    pool.advance()
        if not len(points := super().draw(count, generator)):
            raise Unusable
        return points

    def refit(self, examples: Examples, generator: np.random.Generator) -> None:
        with unusable_if_it_fails():
            before, self.surrogate = self.surrogate, self.surrogate.refitted(examples, generator)
            for pool in self.pools:
                pool.switch_to(self.surrogate, same_outputs=before.index == self.surrogate.index)
        self._warm_up()

    def _warm_up(self) -> None:
        with unusable_if_it_fails():
            for pool in self.pools:
                pool.arrive()
                if self.surrogate.error < _PROMISING_ERROR:
                    pool.learn(self.n_eff // len(self.pools))

    def frozen(
        self, rounds: list[Round], chains: int | None, generator: np.random.Generator
    ) -> tuple[Subchains, Candidates]:
        pools, level, last = self.pools, self.surrogate, rounds[-1]
        log_ratios = last.log_exact - level(last.points)
        if not (level.error < _MOST_ERROR and np.isfinite(log_ratios).any()):
            raise Unusable
        offset = float(np.median(log_ratios[np.isfinite(log_ratios)]))
        patch, covered = holes.find_holes(pools, self.evaluations, offset, generator)
        # A sweep of the axes is not reversible.
        moves = [ELLIPSES if pool.best == AXES else pool.best for pool in pools]
        needs = [pool.slowest_calls(move) for pool, move in zip(pools, moves, strict=True)]
        calls = [costs.best_subchain(level.speed, level.error, n).cheap_calls for n in needs]
        length, calls_a_step = calls[0] / needs[0], 1 + covered * calls[0]
        cost_alone = pools[0].sample_calls[pools[0].best]
        if calls_a_step * costs.exact_a_sample(level.error, length) > 1.5 * cost_alone + 2:
            raise Unusable
        density: Density = holes.with_tails(patch or level, pools, generator)
        subchains = self._subchains(moves, calls)
        method = (
            f"Delayed acceptance through {level.description}, with subchains of {_of(subchains)}"
        )
        unseen = float(np.mean(~(log_ratios > offset - 6))) ** (1 + min(length, 1.0))
        if patch:
            method, unseen = f"{method}. Where it fails, the exact level stands in", math.inf
        kernel = Subchains(
            method,
            density,
            self._references(),
            subchains,
            calls_a_step,
            _CHEAP_EVIDENCE_DRAWS,
            unseen,
        )
        return kernel, self._starts(kernel, chains)


@dataclass
class ExactSubchains(_OnPools):
    """A `KernelTuner` on the exact level. Calls are paid for, so a refit is only one stage."""

    surrogate: ExactLevel
    most_calls_a_step: float

    @property
    def own_cost(self) -> float:
        return sum(pool.sample_calls[pool.best] for pool in self.pools) / len(self.pools)

    def refit(self, examples: Examples, generator: np.random.Generator) -> None:
        for pool in self.pools:
            pool.advance()

    def frozen(
        self, rounds: list[Round], chains: int | None, generator: np.random.Generator
    ) -> tuple[Subchains, Candidates]:
        calls = [
            min(pool.sample_calls[pool.best] / _STEPS_A_SAMPLE, self.most_calls_a_step)
            for pool in self.pools
        ]
        subchains = self._subchains([pool.best for pool in self.pools], calls)
        kernel = Subchains(
            method=f"Adaptive sampling on {self.surrogate.description}, by {_of(subchains)}",
            density=self.surrogate,
            references=self._references(),
            subchains=subchains,
            calls_a_step=1.5 * max(calls) + 3,
            evidence_draws=1,
            unseen=0.0,
        )
        return kernel, self._starts(kernel, chains)


@contextmanager
def unusable_if_it_fails() -> Iterator[None]:
    """A coarse level may be improper or noisy, which is no fault of the exact one."""
    try:
        yield
    except SamplingError:
        raise Unusable from None


def _of(subchains: list[Subchain]) -> str:
    moves = dict.fromkeys(f"{one.move.name} ({one.steps:,} a step)" for one in subchains)
    return " or ".join(moves) + (" and jumps between modes" if len(subchains) > 1 else "")
