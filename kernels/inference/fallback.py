"""The adaptive slice sampler on the exact level alone, for posteriors that no fit pays for."""

from collections.abc import Sequence

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.evidence import UNKNOWN, Evidence, bridge
from daslice.kernels.inference.kept import KeptChains, accepts
from daslice.kernels.inference.oracle import Oracle
from daslice.kernels.inference.pooled.density import Density, exact_density
from daslice.kernels.inference.pooled.sweep import Chains, Sweep, generator_of, new_pools
from daslice.kernels.target.frame import Frame

MAX_EVIDENCE_ERROR = 0.5  # a larger error rests on a point or two, and is itself unknown
_STEPS_A_SAMPLE = 5
_STEPS_TO_SPREAD = 20  # over the modes, before any is kept


def slice_on_exact(
    oracle: Oracle, modes: Sequence[Frame], chains: int, n_eff: int, seed: np.random.SeedSequence
) -> KeptChains:
    oracle.announce("burn-in")
    learning, sampling = seed.spawn(2)
    density = exact_density(oracle)
    pools = new_pools(density, modes, chains, np.random.default_rng(learning))
    for pool in pools:
        pool.learn(n_eff // len(pools))
    calls = [pool.sample_calls[pool.best] / _STEPS_A_SAMPLE for pool in pools]
    sweep = Sweep(pools, [pool.best for pool in pools], calls)
    starts, generator = sweep.starts(pools, chains), np.random.default_rng(learning.spawn(1)[0])
    for _ in range(_STEPS_TO_SPREAD if len(pools) > 1 else 0):
        starts = sweep.step(density, starts, generator)
    return SliceChains(density, sweep, starts, sampling)


class SliceChains:
    """A step is a sweep, and one independent proposal, which also serves the evidence."""

    def __init__(
        self, density: Density, sweep: Sweep, starts: Chains, seed: np.random.SeedSequence
    ) -> None:
        self.method = f"Adaptive sampling on the exact level alone, by {sweep.description}."
        self._density, self._sweep, self._chains, self._seed = density, sweep, starts, seed
        # For each step: the labels, and log(posterior / mixture) at the states and the proposals.
        self._history: list[Array] = []

    def advance(self, steps: int) -> Array:
        chains, sweep, history = self._chains, self._sweep, []
        states = np.empty((len(chains.points), steps, chains.points.shape[1]))
        for step in range(steps):
            generator = generator_of(self._seed, len(self._history) + step)
            chains = sweep.step(self._density, chains, generator)
            points, labels = sweep.draw(len(states), generator)
            proposals = Chains(points, self._density.rows(points).values, labels)
            present, proposed = (
                c.values - sweep.log_mixture(c.points) for c in (chains, proposals)
            )
            history.append(np.array([chains.labels, present, proposed]))
            chains = chains.where(
                accepts(proposed, present, generator.random(len(states))), proposals
            )
            states[:, step] = chains.points
        self._chains = chains
        self._history += history
        return states

    def evidence(self) -> Evidence:
        if not self._history:
            return UNKNOWN
        _, present, proposed = np.stack(self._history, axis=-1)
        found = bridge(present, proposed.ravel())
        return found if found.error < MAX_EVIDENCE_ERROR else UNKNOWN

    def doubts(self) -> list[str]:
        if not self._history:
            return []
        return self._sweep.doubts(np.stack(self._history, axis=-1)[0].astype(np.intp))
