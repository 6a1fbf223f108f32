"""Correct an approximation with a polynomial fitted to its error on burn-in states."""

import math

import numpy as np

from daslice.kernels import faults
from daslice.kernels.arrays import Array, as_number
from daslice.kernels.kernel import Kernel
from daslice.kernels.learning.polynomial import fit_polynomial, fitting_points
from daslice.kernels.target.frame import Frame
from daslice.kernels.target.terms import CompiledFunction, Term, whitened_term

_REQUIRED_GAIN = 0.8  # a richer fit must cut the held-out variance of the error to this share
_FLOOR = 1e9  # errors this far apart come from a value that stands for failure


def fit_correction(
    kernel: Kernel, level: int, frame: Frame, states: Array, exact: Array
) -> Array | None:
    """Parameters for `correction_term`, or None if no fit helps on states that it has not seen."""
    chosen = fitting_points(states)
    errors = exact[chosen] - np.array([_evaluate(kernel, level, x) for x in states[chosen]])
    if np.ptp(errors) > _FLOOR:
        return None
    w = frame.whiten(kernel.warp.straighten(states[chosen])[0] if kernel.warp else states[chosen])
    best = constant = fit_polynomial(w, errors, 0)
    for degree in (1, 2):
        fit = fit_polynomial(w, errors, degree)
        if fit and best and fit.unexplained < _REQUIRED_GAIN * best.unexplained:
            best = fit
    if best is None or best is constant:
        return None
    reach, slopes = 1.5 * np.linalg.norm(w, axis=1).max(), best.coefficients[1:]
    return np.concatenate([[reach, len(slopes) > w.shape[1]], slopes])


def correction_term(frame: Frame, parameters: Array) -> Term:
    return whitened_term(frame, CompiledFunction(_bounded_polynomial, parameters))


def _evaluate(kernel: Kernel, level: int, x: Array) -> float:
    name = kernel.level_name(level)
    value = as_number(kernel.target.levels[level](x.copy()), name)
    if value == -math.inf:
        raise faults.narrow_approximation(name, x)
    if not math.isfinite(value):
        raise faults.not_a_number(kernel, level + 1, x, value)
    return value


def _bounded_polynomial(
    a: float, p: Array, b: float, q: Array, size: int, parameters: Array
) -> float:
    """The polynomial at w, or beyond its reach at w pulled back onto that sphere.

    A bounded correction leaves the approximation's tails as they were, so stepping-out ends.
    `parameters` is the reach, whether there are quadratic terms, and the coefficients.
    """
    squares = linear = quadratic = 0.0
    pair = 2 + size
    for i in range(size):
        w = a * p[i] + b * q[i]
        squares += w * w
        linear += parameters[2 + i] * w
        if parameters[1]:
            for j in range(i, size):
                quadratic += parameters[pair] * w * (a * p[j] + b * q[j])
                pair += 1
    pull = min(1.0, parameters[0] / math.sqrt(squares))
    return pull * (linear + pull * quadratic)
