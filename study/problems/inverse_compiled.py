"""The inverse problem's fast path.

Odd modes are symmetric about τ = 1/2 and even modes antisymmetric. So the image of x is the two
partial sums on the left half of the grid, s and t, with u(τ) = s + t and u(1 - τ) = s - t. That
halves the matrix product. The grid's ends, where u = 0, are left out.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from numba import float64

from daslice.kernels.arrays import Array
from daslice.kernels.engine.fast_exp import EXP2_RANGE, LOG2_E, exp2_fraction
from daslice.kernels.engine.jit import REORDER, compiled, compiled_inline, entry_point


class MirroredBasis:
    def __init__(self, basis: Array) -> None:
        self.size = len(basis) - 1
        left = basis[1 : self.size // 2 + 1]
        self._odd, self._even = (np.ascontiguousarray(left[:, k::2].T) for k in (0, 1))

    def __call__(self, vectors: Array, out: Array) -> None:
        half = self.size // 2
        np.matmul(np.ascontiguousarray(vectors[:, 0::2]), self._odd, out=out[:, :half])
        np.matmul(np.ascontiguousarray(vectors[:, 1::2]), self._even, out=out[:, half:])


def misfit(a: float, p: Array, b: float, q: Array, size: int, parameters: Array) -> float:
    """The log-likelihood. `parameters` is the three observations and the noise variance."""
    first, second, third, fourth = _quarter_integrals(-a, p, -b, q, size)
    scale = 2 / (first + second + third + fourth)
    squares = (
        (parameters[0] - scale * first) ** 2
        + (parameters[1] - scale * (first + second)) ** 2
        + (parameters[2] - scale * (first + second + third)) ** 2
    )
    return -squares / (2 * parameters[3])


def integrate_exp(basis: MirroredBasis, states: Array) -> Array:
    """The quantity of interest at each row."""
    images, integrals = np.empty((len(states), basis.size)), np.empty(len(states))
    basis(states, images)
    _row_integrator()(images, integrals)
    return integrals


@functools.cache
def _row_integrator() -> Callable[[Array, Array], None]:
    def integrate_rows(images: Array, out: Array) -> None:
        size = images.shape[1]
        for row in range(len(images)):
            quarters = _quarter_integrals(1.0, images[row], 0.0, images[row], size)
            out[row] = (quarters[0] + quarters[1] + quarters[2] + quarters[3]) / size

    return entry_point(integrate_rows, (float64[:, ::1], float64[::1]), __name__)


@compiled
def _quarter_integrals(
    a: float, p: Array, b: float, q: Array, size: int
) -> tuple[float, float, float, float]:
    """The trapezoidal sums of exp(a·u_p + b·u_q) over the quarters of the grid, over h."""
    half, quarter = size // 2, size // 4
    first, fourth = _sum_exp(a, p, b, q, half, 0, quarter)
    second, third = _sum_exp(a, p, b, q, half, quarter, half)
    # Those sums give full weight to their inner end and none to the outer one.
    left, right = _sum_exp(a, p, b, q, half, quarter - 1, quarter)
    middle, _ = _sum_exp(a, p, b, q, half, half - 1, half)
    if first + second + third + fourth == math.inf:  # keep inf - inf out of the weights below
        return first, second, third + right, fourth
    return (
        first + (1.0 - left) / 2,
        second + (left - middle) / 2,
        third + (right - middle) / 2,
        fourth + (1.0 - right) / 2,
    )


@compiled_inline(REORDER)
def _sum_exp(
    a: float, p: Array, b: float, q: Array, half: int, start: int, stop: int
) -> tuple[float, float]:
    """Sum exp(u) over these points of the left half, and over their mirror images."""
    left = right = 0.0
    in_range = True
    a2, b2 = a * LOG2_E, b * LOG2_E
    for i in range(np.uint64(start), np.uint64(stop)):
        j = i + np.uint64(half)
        s, t = a2 * p[i] + b2 * q[i], a2 * p[j] + b2 * q[j]
        in_range &= abs(s) + abs(t) <= EXP2_RANGE
        numerator, denominator = exp2_fraction(s + t)
        left += numerator / denominator
        numerator, denominator = exp2_fraction(s - t)
        right += numerator / denominator
    if not in_range:
        left = right = 0.0
        for k in range(start, stop):
            s, t = a * p[k] + b * q[k], a * p[k + half] + b * q[k + half]
            if not (math.isfinite(s) and math.isfinite(t)):  # u is then undefined at the ends
                return math.nan, math.nan
            left += math.exp(s + t)
            right += math.exp(s - t)
    return left, right
