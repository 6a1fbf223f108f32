"""Simulation-based calibration (Talts et al. 2018), by `make test-calibration`.

Parameters drawn from the prior must be uniformly ranked among the draws from their own posterior.
"""

import math
import warnings

import numpy as np
import pytest
from scipy import stats

import daslice

pytestmark = [pytest.mark.slow, pytest.mark.calibration]
REPLICATES, LEAST_P = 200, 1e-3
TIMES = np.linspace(0, 3, 8)
PRIOR = {
    "height": stats.lognorm(0.5),
    "decay": stats.gamma(3, scale=0.2),
    "phase": daslice.Periodic(0, math.tau),
    "noise": stats.uniform(0.1, 0.4),
}


def signal(p):
    return p["height"] * np.exp(-p["decay"] * TIMES) * np.cos(3 * TIMES + p["phase"])


def ranks(replicate, power):
    """Of each parameter and of the log-likelihood. Only power = 1 gives the right posterior."""
    generator = np.random.default_rng(replicate)
    truth = {k: v.rvs(random_state=generator) for k, v in PRIOR.items() if k != "phase"}
    truth["phase"] = generator.uniform(0, math.tau)
    data = signal(truth) + truth["noise"] * generator.standard_normal(len(TIMES))

    def fit(p):
        return -np.sum((signal(p) - data) ** 2) / (2 * p["noise"] ** 2) - 8 * math.log(p["noise"])

    options = {"n_eff": 200, "seed": replicate, "quantity": {"fit": fit}, "progress": False}
    with warnings.catch_warnings(action="error"):
        result = daslice.infer(lambda p: power * fit(p), PRIOR, **options)
    truth["fit"] = fit(truth)
    return [float((result[name] < value).mean()) for name, value in truth.items()]


def least_p_value(power):
    table = np.array([ranks(replicate, power) for replicate in range(REPLICATES)])
    p_values = [stats.kstest(column, "uniform").pvalue for column in table.T]
    print(f"power {power}: p-values {np.round(p_values, 4)}")
    return min(p_values)


def test_ranks_are_uniform():
    assert least_p_value(1.0) > LEAST_P


def test_a_tempered_likelihood_is_caught():
    assert least_p_value(0.6) < LEAST_P
