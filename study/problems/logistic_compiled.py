"""The logistic regression's fast path."""

import math

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.engine.fast_exp import EXP2_RANGE, LOG2_E, exp2_fraction
from daslice.kernels.engine.jit import REORDER, compiled_inline

_BLOCK = 768  # factors of at most 2.4 each: the product stays finite


def sum_log_sigmoid(a: float, p: Array, b: float, q: Array, size: int, weight: Array) -> float:
    """weight · Σ log σ(m) over the margins m, with log σ(m) = min(m, 0) - log(1 + e^-|m|)."""
    total = 0.0
    for start in range(0, size, _BLOCK):
        total += _block(a, p, b, q, start, min(start + _BLOCK, size))
    # The product rounds each row by 1e-16, too much where nearly all rows are certain.
    if not -math.inf < total < -1e-3 * size:
        total = 0.0
        for i in range(size):
            margin = a * p[i] + b * q[i]
            total += (0.0 if margin > 0 else margin) - math.log1p(math.exp(-abs(margin)))
    return weight[0] * total


@compiled_inline(REORDER)
def _block(a: float, p: Array, b: float, q: Array, start: int, stop: int) -> float:
    """One logarithm for the whole block, and no division."""
    a, b = a * LOG2_E, b * LOG2_E
    negatives, above, below = 0.0, 1.0, 1.0
    for i in range(np.uint64(start), np.uint64(stop)):
        margin = a * p[i] + b * q[i]
        negatives += 0.0 if margin > 0.0 else margin  # passes NaN on
        exponent = -abs(margin)
        numerator, denominator = exp2_fraction(exponent if exponent > -EXP2_RANGE else -EXP2_RANGE)
        above *= denominator + numerator
        below *= denominator
    return negatives / LOG2_E - math.log(above / below)
