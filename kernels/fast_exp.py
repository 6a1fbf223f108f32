"""An exponential that the compiler can vectorise, unlike the C library's."""

import math

import numpy as np

from daslice.kernels.jit import compiled_inline
from daslice.kernels.native import scale_by_power_of_two

EXP_RANGE = 700.0
_LOG2_E = 1 / math.log(2)
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits

# 2^r on [-1/2, 1/2], interpolated at the ten Chebyshev nodes: the relative error is below 2e-14.
_C = tuple(
    np.polynomial.Chebyshev.interpolate(np.exp2, 9, domain=[-0.5, 0.5])
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


@compiled_inline({"contract"})
def fast_exp(x: float) -> float:
    """exp(x) for |x| <= EXP_RANGE. Callers must discard what it returns for any other x."""
    shifted = x * _LOG2_E + _ROUNDER
    r = x * _LOG2_E - (shifted - _ROUNDER)
    # Even and odd powers apart: two short dependency chains instead of a long one.
    s = r * r
    even = _C[0] + s * (_C[2] + s * (_C[4] + s * (_C[6] + s * _C[8])))
    odd = _C[1] + s * (_C[3] + s * (_C[5] + s * (_C[7] + s * _C[9])))
    return scale_by_power_of_two(even + r * odd, shifted)
