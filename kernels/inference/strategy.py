"""Choose how to sample: the ways are tried in the order of the evaluations that they need."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.errors import SamplingError
from daslice.kernels.inference.fallback import slice_on_exact
from daslice.kernels.inference.hints import Hints
from daslice.kernels.inference.independent import IndependentChains
from daslice.kernels.inference.kept import KeptChains
from daslice.kernels.inference.learner import Learner
from daslice.kernels.inference.levels import learn_on_levels
from daslice.kernels.inference.oracle import Oracle
from daslice.kernels.inference.ratios import efficiency, misses_a_tail
from daslice.kernels.inference.search import MAX_MODES, Search
from daslice.kernels.inference.surface import Surface, cheap_surface

MAX_FITTED_DIM = 50
_MAX_FITTED_DIM_WITH_LEVELS = 12  # beyond it, a user's approximation beats a learnt one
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
        self._exact = Surface(oracle.evaluate, oracle.prior)
        self._budget = plan.max_evals or math.inf
        prior = oracle.prior
        self._reach = prior.scales() if prior else np.maximum(np.abs(starts).max(axis=0), 1.0)
        self.known: tuple[Array, Array] | None = None  # points and log-posteriors already paid for
        self.doubts: list[str] = []

    def first_mode(self) -> Array:
        """Where one climb ends. The search then starts there."""
        return self._search_any_level(0).modes[0].frame.centre

    def start_at(self, starts: Array) -> None:
        self._starts = starts

    def attempts(self) -> Iterator[Attempt]:
        oracle, plan = self._oracle, self._plan
        search = self._search_any_level(min(0.25 * self._budget, 3000 * oracle.dim**0.5))
        modes = [mode.frame for mode in search.modes[:MAX_MODES]]
        if len(search.modes) > MAX_MODES:
            self.doubts.append(
                f"The posterior has over {MAX_MODES} separate modes, and only that many are "
                "learnt. Others may be missing. Remove any symmetry from the model."
            )
        count = plan.chains or _SLICE_CHAINS
        slicing = (oracle, modes, count, plan.n_eff)
        on_cheap = None
        if search.surface is not self._exact and oracle.dim <= _MAX_FITTED_DIM_WITH_LEVELS:
            oracle.announce("learning on the approximation")
            on_cheap = Learner(search, self._generator)
            on_cheap.run(plan.n_eff, math.inf)
        fits_first = search.surface is self._exact or (on_cheap and on_cheap.efficiency > 0.4)
        if fits_first and oracle.dim <= MAX_FITTED_DIM:
            yield from self._fitted(search, on_cheap)
        if oracle.levels and (chains := learn_on_levels(*slicing, self._next_seed())):
            yield Attempt(chains, count)
        if not fits_first and oracle.dim <= MAX_FITTED_DIM:
            yield from self._fitted(search, on_cheap)
        yield Attempt(slice_on_exact(*slicing, self._next_seed()), count)

    def _search_any_level(self, most_calls: float) -> Search:
        self._oracle.announce("searching")
        levels = self._oracle.levels
        if levels:
            search = self._new_search(cheap_surface(levels[-1], self._oracle.prior))
            try:
                search.run(self._starts, most_calls)
            except SamplingError:  # a poor approximation may be improper
                pass
            else:
                if search.modes and self._exact(search.modes[0].frame.centre[None])[0] > -np.inf:
                    return search
        search = self._new_search(self._exact)
        search.run(self._starts, most_calls)
        if not search.modes:
            raise SamplingError(
                f"the log-likelihood is -inf, or fails, at all {search.calls:,} points tried. "
                "Give an x0 at which it is finite."
            )
        return search

    def _new_search(self, surface: Surface) -> Search:
        return Search(surface, self._oracle.each, self._generator, self._reach)

    def _fitted(self, search: Search, on_cheap: Learner | None) -> Iterator[Attempt]:
        oracle, n_eff = self._oracle, self._plan.n_eff
        oracle.announce("learning")
        learner = self._learner(search, on_cheap)
        if self.known:
            learner.add(*self.known)
            learner.refit()
        for _ in range(_ATTEMPTS):
            oracle.announce("learning")
            pays = learner.run(n_eff, 0.35 * self._budget)
            # On a small budget, a slice sampler would not get through its burn-in.
            is_last = learner.calls >= 0.35 * self._budget
            if not (pays or is_last):
                return
            starts = learner.starts(self._plan.chains or _INDEPENDENT_CHAINS)
            chains = IndependentChains(
                learner.approximation, self._exact, starts, self._next_seed()
            )

            def disappoints(chains: IndependentChains = chains, is_last: bool = is_last) -> bool:
                ratios = chains.log_ratios
                if is_last or len(ratios) < 200:
                    return False
                seen = efficiency(ratios)
                could_gain = learner.would_gain(n_eff, seen, 3 * len(ratios))
                return misses_a_tail(ratios) or (seen < learner.efficiency / 2 and could_gain)

            yield Attempt(chains, len(starts[0]), disappoints)
            learner.calls += len(chains.points)
            learner.add(chains.points, chains.values, chains.log_ratios)
            learner.look_for_modes(chains.points, chains.values)
            learner.refit()

    def _learner(self, search: Search, on_cheap: Learner | None) -> Learner:
        if search.surface is self._exact:
            return Learner(search, self._generator)
        frames = [mode.frame for mode in search.modes[:MAX_MODES]]
        values = self._exact(np.array([frame.centre for frame in frames]))
        finite = np.flatnonzero(values > -np.inf)
        exact = self._new_search(self._exact)
        exact.climb(
            [(frames[k].centre, values[k]) for k in finite],
            [frames[k] for k in finite],
            not on_cheap,
        )
        learner = Learner(exact, self._generator)
        if on_cheap:
            learner.hints = Hints(search.surface, on_cheap.points, on_cheap.values, frames[0])
        return learner

    def _next_seed(self) -> np.random.SeedSequence:
        return self._seed.spawn(1)[0]
