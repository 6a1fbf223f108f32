"""The chains of the logistic regression over several shuffles. Finished ones are kept on disk."""

import functools
from pathlib import Path

import numpy as np

from daslice.kernels.method import Method
from daslice.study.problem import Problem
from daslice.study.problems import logistic
from measuring import DATA
from ours import chain_of

SHUFFLES, LEVELS = range(16), (0.45, 0.75, 0.85)
DRAWS, BURN_IN, WIDTH = {"hit-and-run": 12_000, "polar": 6_000}, 500, 0.1
PLAIN_DRAWS, PLAIN_CHAINS = {"hit-and-run": 40_000, "polar": 20_000}, 3


@functools.lru_cache(maxsize=1)
def problem_of(shuffle: int) -> Problem:
    return logistic.build(DATA, shuffle_seed=shuffle)


def kept_chain(folder: Path, sampler: str, h: float, shuffle: int) -> dict[str, np.ndarray]:
    """The states x, and the exact and approximate evaluations a step."""
    path = folder / f"{sampler}_h{h}_shuffle{shuffle}.npz"
    draws = (DRAWS if h else PLAIN_DRAWS)[sampler]
    if not path.exists():
        levels, method = [h, 0.0] if h else [0.0], Method(sampler, WIDTH)
        chain = chain_of(problem_of(shuffle), levels, method, BURN_IN, seed=shuffle)
        x, costs = chain.advance(draws)["x"], chain.costs()
        counts = {key: costs[f"{key}_evals"] / draws for key in ("exact", "approx")}
        folder.mkdir(parents=True, exist_ok=True)
        np.savez(path.with_suffix(".part.npz"), x=x, **counts)
        path.with_suffix(".part.npz").rename(path)
    return dict(np.load(path))
