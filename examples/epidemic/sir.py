"""The SIR equations. This file travels to the workers because model.py imports it."""

import math

import numpy as np
from scipy.integrate import solve_ivp


def infected(
    rates: np.ndarray, first_share: float, days: np.ndarray, tolerance: float
) -> np.ndarray:
    """The share of the population that is ill on each day."""
    contact_rate, recovery_rate = rates

    # In logs, so that even a crude solution is positive and the approximation is never -inf.
    def slopes(_: float, logs: np.ndarray) -> tuple[float, float]:
        susceptible, ill = (math.exp(min(value, 0.0)) for value in logs)
        return -contact_rate * ill, contact_rate * susceptible - recovery_rate

    start = [math.log1p(-first_share), math.log(first_share)]
    solution = solve_ivp(slopes, (0, days[-1]), start, t_eval=days, rtol=tolerance, atol=tolerance)
    return np.exp(solution.y[1])
