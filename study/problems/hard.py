"""Targets that no Gaussian fits, for testing `adapt`. Each has a known mean of f.

Level h tempers the log-density by 1 - h and shifts it by h, so it is deliberately poor.
"""

import math

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.errors import InputError
from daslice.kernels.inputs import suggest
from daslice.study.problem import Problem


def funnel(x: Array) -> float:
    """Neal's funnel: x₀ ~ N(0, 9) is the log-variance of the others."""
    precision = math.exp(min(-x[0], 700.0))
    return -(x[0] ** 2) / 18 - (len(x) - 1) * x[0] / 2 - precision * float(x[1:] @ x[1:]) / 2


def banana(x: Array) -> float:
    return -(x[0] ** 2) / 2 - 2 * (x[1] - x[0] ** 2) ** 2


def heavy_tail(x: Array) -> float:
    """Student's t with three degrees of freedom."""
    return -(3 + len(x)) / 2 * math.log1p(float(x @ x) / 3)


def two_modes(x: Array) -> float:
    """Unit Gaussians at x₀ = -3 and 3, with weights 0.7 and 0.3."""
    modes = np.logaddexp(math.log(0.7) - 3 * x[0], math.log(0.3) + 3 * x[0])
    return float(modes - x @ x / 2)


# The log-density, its dimension, f, and the posterior mean of f.
TARGETS = {
    "funnel": (funnel, 5, lambda x: x[0], 0.0),
    "banana": (banana, 2, lambda x: x[1], 1.0),
    "heavy-tail": (heavy_tail, 5, lambda x: abs(x[0]), 2 * math.sqrt(3) / math.pi),
    "two-modes": (two_modes, 2, lambda x: x[0], -1.2),
}


def build(target: str) -> Problem:
    if target not in TARGETS:
        raise InputError(f"params.target: unknown {target!r}. {suggest(target, TARGETS)}")
    log_density, dim, quantity, _ = TARGETS[target]
    return Problem(lambda h: lambda x: (1 - h) * log_density(x - h), np.ones(dim), None, quantity)
