"""A small model to replace with yours: the parameters of a damped oscillator from noisy data."""

from collections.abc import Callable

import numpy as np
from scipy import stats

import daslice

TIMES = np.arange(1, 9) / 2
OBSERVED = np.array([0.60, -0.25, -0.69, -0.48, 0.08, 0.45, 0.35, -0.03])
PRIOR = {"stiffness": stats.lognorm(0.15, scale=3.5), "damping": stats.lognorm(0.3, scale=0.4)}


def simulate(stiffness: float, damping: float, h: float) -> np.ndarray:
    """The costly part: the position at TIMES, by the semi-implicit Euler method with step h."""
    position, velocity, path = 1.0, 0.0, [1.0]
    for _ in range(int(np.ceil(TIMES[-1] / h))):
        velocity = (velocity - h * stiffness * position) / (1 + h * damping)
        position += h * velocity
        path.append(position)
    return np.interp(TIMES, h * np.arange(len(path)), path)


def build(noise: float = 0.05) -> daslice.Problem:
    """Called once a worker, with the [params] of study.toml."""

    def log_likelihood_at(h: float) -> Callable:
        return daslice.gaussian_noise(lambda p: simulate(**p, h=h), OBSERVED, noise)

    return daslice.Problem(log_likelihood_at, prior=PRIOR)
