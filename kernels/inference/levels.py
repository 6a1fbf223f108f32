"""Sample through a user's approximations: learn on them, correct them, freeze, run subchains."""

from collections.abc import Sequence

import numpy as np

from daslice.kernels.inference.kept import KeptChains
from daslice.kernels.inference.oracle import Oracle
from daslice.kernels.inference.pooled import costs
from daslice.kernels.inference.pooled.ladder import Ladder, PoorLevel
from daslice.kernels.target.frame import Frame

_TIMED = 7


def learn_on_levels(
    oracle: Oracle, modes: Sequence[Frame], chains: int, n_eff: int, seed: np.random.SeedSequence
) -> KeptChains | None:
    """None if no level pays."""
    oracle.announce("learning on the approximations")
    learning, sampling = seed.spawn(2)
    generator = np.random.default_rng(learning)
    # Enough exact evaluations for a typical time, even if the first ones were cold.
    nearby = 0.01 * modes[0].colour(generator.standard_normal((_TIMED, oracle.dim)))
    oracle.evaluate(modes[0].centre + nearby)
    speeds = costs.speeds(oracle, modes[0].centre)
    usable = {index: speed for index, speed in enumerate(speeds) if speed >= 1}
    while usable:
        ladder = Ladder(oracle, usable, n_eff, generator)
        try:
            if not ladder.learn(modes, chains):
                return None
        except PoorLevel:
            pass
        else:
            if kept := ladder.freeze(chains, sampling):
                return kept
        del usable[ladder.index]
    return None
