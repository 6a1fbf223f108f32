"""An exponential that the compiler can vectorise, unlike the C library's."""

import math

import numpy as np

from daslice.kernels.engine.jit import compiled_inline
from daslice.kernels.engine.native import scale_by_power_of_two

LOG2_E = 1 / math.log(2)
EXP2_RANGE = 1000.0
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits


def _fit_coefficients() -> list[float]:
    """2^r = (E + rO) / (E - rO), with E = 1 + e₁r² + e₂r⁴ and O = o₀ + o₁r².

    Exact at the Chebyshev nodes of [-1/2, 1/2], and within 2e-14, relative, between them.
    """
    r = np.cos(np.arange(1, 8, 2) * np.pi / 18) / 2
    ratio = np.tanh(r * math.log(2) / 2)
    system = np.column_stack([r, r**3, -ratio * r**2, -ratio * r**4])
    return np.linalg.solve(system, ratio).tolist()


_O0, _O1, _E1, _E2 = _fit_coefficients()


@compiled_inline({"contract"})
def exp2_fraction(x: float) -> tuple[float, float]:
    """2^x as a numerator, and a denominator between 0.8 and 1.2.

    Callers must discard what it returns unless |x| <= EXP2_RANGE.
    """
    shifted = x + _ROUNDER
    r = x - (shifted - _ROUNDER)
    s = r * r
    even, odd = 1.0 + s * (_E1 + s * _E2), _O0 + s * _O1
    return scale_by_power_of_two(even + r * odd, shifted), even - r * odd
