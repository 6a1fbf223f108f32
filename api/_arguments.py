"""Check what `sample` and `infer` are given."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daslice.kernels.arrays import Array, finite_array
from daslice.kernels.errors import InputError
from daslice.kernels.inputs import check_count
from daslice.kernels.limits import MAX_CHAINS, MAX_STEPS, check_dimension, check_kept
from daslice.kernels.target.terms import LogDensity


def check_sizes(x0: ArrayLike, draws: int, burn_in: int, chains: int, adapt: object) -> None:
    check_count("draws", draws, 1, MAX_STEPS)
    check_count("burn_in", burn_in, 0, MAX_STEPS)
    check_count("chains", chains, 1, MAX_CHAINS)
    dim = np.atleast_1d(finite_array(x0, "x0")).shape[-1]
    check_dimension(dim, "adapt" if adapt else None)
    check_kept(int(chains) * int(draws), dim)


def checked_seed(seed: int | None) -> int:
    entropy: Any = np.random.SeedSequence().entropy
    chosen = entropy % 2**63 if seed is None else seed
    check_count("seed", chosen, 0)
    return int(chosen)


def checked_starts(x0: ArrayLike, chains: int) -> Array:
    starts = np.atleast_1d(finite_array(x0, "x0"))
    if starts.size == 0 or starts.ndim > 2 or (starts.ndim == 2 and len(starts) != chains):
        raise InputError(
            f"x0 must be a vector, or one row for each of the {chains} chains, "
            f"not of shape {starts.shape}"
        )
    return np.broadcast_to(starts, (chains, starts.shape[-1])).copy()


def checked_levels(log_likelihood: Any, approx: Any) -> tuple[LogDensity, ...]:
    listed = approx if isinstance(approx, list | tuple) else [] if approx is None else [approx]
    for name, function in [("log_likelihood", log_likelihood), *(("approx", f) for f in listed)]:
        if not callable(function):
            raise InputError(f"{name} must be a function of x, not {type(function).__name__}")
    return (*listed, log_likelihood)
