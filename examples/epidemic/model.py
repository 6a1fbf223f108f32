"""Infer an epidemic's rates from daily case counts. h is the ODE solver's relative tolerance."""

from collections.abc import Callable

import numpy as np
from sir import infected

import daslice

POPULATION = 1000
# Made-up counts of people ill on days 1 to 14.
CASES = np.array([4, 9, 27, 78, 171, 290, 353, 312, 246, 170, 121, 74, 52, 31])


def build() -> daslice.Problem:
    days = np.arange(1, len(CASES) + 1)

    def log_likelihood_at(h: float) -> Callable:
        def log_likelihood(x: np.ndarray) -> float:
            expected = POPULATION * infected(np.exp(x), 1 / POPULATION, days, tolerance=h)
            return float(CASES @ np.log(expected) - expected.sum())  # Poisson

        return log_likelihood

    return daslice.Problem(
        log_likelihood_at,
        x0=np.log([1.5, 0.45]),
        prior=daslice.Gaussian(np.log([1.5, 0.5]), 0.3**2),
        quantity={"R0": lambda x: np.exp(x[0] - x[1]), "days ill": lambda x: np.exp(-x[1])},
    )
