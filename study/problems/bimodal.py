"""The paper's one-dimensional example, ρ(x) = exp(|x| - x²/2).

Level h has the log-density (1 - h)·|x| - x²/2: h = 0 is exact, h = 1 the paper's approximation.
"""

import math
from collections.abc import Callable

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.errors import InputError
from daslice.kernels.target.terms import LogDensity
from daslice.study.problem import Problem


def build(x0: float = 0.0) -> Problem:
    return Problem(log_likelihood_at, [x0], level_set_at=level_set_at)


def log_likelihood_at(h: float) -> LogDensity:
    if not 0 <= h <= 1:
        raise InputError(f"the bimodal example has levels from h = 0 to 1, not {h}")

    def log_likelihood(x: Array) -> float:
        distance = abs(float(x[0]))
        return (1 - h) * distance - distance**2 / 2

    return log_likelihood


def level_set_at(h: float) -> Callable[[float, np.random.Generator], list[float]]:
    mode = 1 - h

    def draw(level: float, generator: np.random.Generator) -> list[float]:
        reach = math.sqrt(max(mode**2 - 2 * level, 0.0))
        inner, outer = max(mode - reach, 0.0), mode + reach
        u = 2 * generator.random() - 1
        return [math.copysign(inner + abs(u) * (outer - inner), u)]

    return draw
