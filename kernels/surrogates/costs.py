"""What sampling through a cheap level would cost, by its time and its error."""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.surrogates.density import Level

# Exact evaluations come first: one counts for four times its time. Under a level that is less than
# 256 times as fast it counts for more still, or subchains would save none.
_EXACT_WEIGHT, _FAST = 4.0, 256.0
_BOOKKEEPING = 1e-4  # seconds, about what recording an exact evaluation adds to it
_LENGTHS = 2.0 ** np.arange(-6, 2.1, 0.5)  # of a subchain, in effective samples of the cheap level


class SubchainLength(NamedTuple):
    """How many cheap evaluations a subchain makes, and what a sample then costs."""

    cheap_calls: float
    cost: float  # of an effective sample, with cheap evaluations priced in exact ones


def speeds(levels: Sequence[Level], exact_seconds: float, point: Array) -> list[float]:
    """How many evaluations of each level take the time of an exact one, to a power of 4."""
    found = []
    for level in levels:
        times: list[float] = []
        while len(times) < 3 or (len(times) < 30 and sum(times) < 0.05):
            began = time.perf_counter()
            level.log_likelihood(point)
            times.append(time.perf_counter() - began)
        ratio = (exact_seconds + _BOOKKEEPING) / max(float(np.median(times)), 1e-9)
        found.append(4.0 ** round(math.log(ratio, 4)))
    return found


def exact_a_sample(error: float, length: float) -> float:
    """Exact evaluations an effective sample, if log(exact / cheap) is normal with sd `error`."""
    # Long stays make it worse than the acceptance rate suggests (Doucet et al. 2015).
    moving = 2 * special.ndtr(-min(error, 10) / 2**0.5) * math.exp(-0.4 * min(error, 10) ** 2)
    return 2 / (moving * -math.expm1(-2 * length)) - 1


def best_subchain(speed: float, error: float, sample_calls: float) -> SubchainLength:
    """For a level that takes `sample_calls` of its own evaluations for an effective sample."""
    price = _EXACT_WEIGHT * max(speed, math.sqrt(speed * _FAST))
    costs = [(1 + n * sample_calls / price) * exact_a_sample(error, n) for n in _LENGTHS]
    return SubchainLength(float(_LENGTHS[np.argmin(costs)] * sample_calls), float(min(costs)))
