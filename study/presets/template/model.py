"""A small model to replace with yours: the parameters of a damped oscillator from noisy data."""

from collections.abc import Callable

import numpy as np

import daslice

TIMES = np.arange(1, 9) / 2
OBSERVED = np.array([0.60, -0.25, -0.69, -0.48, 0.08, 0.45, 0.35, -0.03])


def simulate(x: np.ndarray, h: float) -> np.ndarray:
    """The costly part: the position at TIMES, by the semi-implicit Euler method with step h."""
    stiffness, damping = np.exp(x).tolist()
    position, velocity, path = 1.0, 0.0, [1.0]
    for _ in range(int(np.ceil(TIMES[-1] / h))):
        velocity = (velocity - h * stiffness * position) / (1 + h * damping)
        position += h * velocity
        path.append(position)
    return np.interp(TIMES, h * np.arange(len(path)), path)


def build(noise: float = 0.05) -> daslice.Problem:
    """Called once a worker, with the [params] of study.toml."""

    def log_likelihood_at(h: float) -> Callable:
        def log_likelihood(x: np.ndarray) -> float:
            return -0.5 * np.sum(((simulate(x, h) - OBSERVED) / noise) ** 2)

        return log_likelihood

    return daslice.Problem(
        log_likelihood_at,
        x0=[1.3, -0.8],
        prior=daslice.Gaussian(mean=[1.0, -1.0], cov=0.25),
        quantity={"stiffness": lambda x: np.exp(x[0]), "damping": lambda x: np.exp(x[1])},
    )
