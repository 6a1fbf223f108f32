"""Choose how to sample: the ways are tried in the order of the evaluations that they need."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.checks.doubts import ONE_CHAIN
from daslice.kernels.inference.fallback import slice_on_exact
from daslice.kernels.inference.hints import Hints
from daslice.kernels.inference.independent import IndependentChains
from daslice.kernels.inference.kept import KeptChains
from daslice.kernels.inference.learner import Learner
from daslice.kernels.inference.levels import learn_on_levels
from daslice.kernels.inference.modes import FEW_DIMENSIONS, Modes
from daslice.kernels.inference.oracle import Oracle
from daslice.kernels.inference.ratios import efficiency, misses_a_tail

MAX_FITTED_DIM = 50
_SHARE = 0.35  # of max_evals, for the search and again for learning
_ATTEMPTS = 4
_INDEPENDENT_CHAINS, _SLICE_CHAINS = 4, 8


class Attempt(NamedTuple):
    chains: KeptChains
    width: int  # how many chains
    disappoints: Callable[[], bool] = lambda: False  # whether to give these chains up


@dataclass(frozen=True)
class Plan:
    """All that the draws depend on, besides the model."""

    seed: int
    n_eff: int  # what learning is weighed against
    chains: int | None
    max_evals: int | None
    renewals: int = 0  # times that a stored run could not be repeated


class Strategy:
    def __init__(self, oracle: Oracle, plan: Plan, starts: Array) -> None:
        """`starts` are the user's, a row each, and may be none under a prior."""
        self._oracle, self._plan, self._starts = oracle, plan, starts
        self._seed = np.random.SeedSequence([plan.seed, plan.renewals])
        self._generator = np.random.default_rng(self._next_seed())
        self._budget = plan.max_evals or math.inf
        self.known: tuple[Array, Array] | None = None  # points and log-posteriors already paid for
        self.doubts: list[str] = []
        self.is_cramped = False  # whether max_evals cut the search or the learning short

    def first_mode(self) -> Array:
        """Where one climb ends. The search then starts there."""
        return Modes(self._oracle, self._starts, self._generator, 0).frames[0].centre

    def start_at(self, starts: Array) -> None:
        self._starts = starts

    def attempts(self) -> Iterator[Attempt]:
        oracle, plan = self._oracle, self._plan
        modes = Modes(oracle, self._starts, self._generator, _SHARE * self._budget)
        self.doubts += modes.doubts()
        self.is_cramped = modes.ran_out
        on_cheap = None
        if modes.cheap and oracle.dim <= FEW_DIMENSIONS:
            oracle.announce("learning on the approximation")
            on_cheap = Learner(modes.cheap, self._generator)
            on_cheap.run(plan.n_eff, math.inf)
        # In many dimensions, or where it is hard to fit, a user's approximation beats a learnt one.
        fits_first = modes.cheap is None or (on_cheap and on_cheap.efficiency > 0.4)
        if fits_first and oracle.dim <= MAX_FITTED_DIM:
            yield from self._fitted(modes, on_cheap)
        count = plan.chains or _SLICE_CHAINS
        slicing = (oracle, modes.frames, count, plan.n_eff)
        self.doubts += [ONE_CHAIN] * (count == 1)
        if oracle.levels and (chains := learn_on_levels(*slicing, self._next_seed())):
            yield Attempt(chains, count)
        if not fits_first and oracle.dim <= MAX_FITTED_DIM:
            yield from self._fitted(modes, on_cheap)
        yield Attempt(slice_on_exact(*slicing, self._next_seed()), count)

    def _fitted(self, modes: Modes, on_cheap: Learner | None) -> Iterator[Attempt]:
        oracle, n_eff = self._oracle, self._plan.n_eff
        oracle.announce("learning")
        learner = Learner(modes.on_exact(), self._generator)
        if on_cheap:
            learner.hints = Hints(
                on_cheap.surface, on_cheap.points, on_cheap.values, modes.frames[0]
            )
        if self.known:
            learner.add(*self.known)
            learner.refit()
        for _ in range(_ATTEMPTS):
            oracle.announce("learning")
            pays = learner.run(n_eff, _SHARE * self._budget)
            # On a small budget, a slice sampler would not get through its burn-in.
            is_last = learner.calls >= _SHARE * self._budget
            self.is_cramped |= is_last
            if not (pays or is_last):
                return
            starts = learner.starts(self._plan.chains or _INDEPENDENT_CHAINS)
            chains = IndependentChains(
                learner.approximation, modes.surface, starts, self._next_seed()
            )

            def disappoints(chains: IndependentChains = chains, is_last: bool = is_last) -> bool:
                ratios = chains.log_ratios
                if is_last or len(ratios) < 200:
                    return False
                seen = efficiency(ratios)
                could_gain = learner.would_gain(n_eff, seen, 3 * len(ratios) // 2)
                return misses_a_tail(ratios) or (seen < 0.7 * learner.efficiency and could_gain)

            yield Attempt(chains, len(starts[0]), disappoints)
            learner.calls += len(chains.points)
            learner.add(chains.points, chains.values, chains.log_ratios)
            learner.look_for_modes(chains.points, chains.values)
            learner.refit()

    def _next_seed(self) -> np.random.SeedSequence:
        return self._seed.spawn(1)[0]
