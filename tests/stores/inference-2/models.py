"""The archives beside this file are a released format. Never write them again, nor edit the models.

Each holds the folder that `infer(**RUNS[name], seed=1, out=...)` of commit bfa1385 left. Those
named `killed-*` were killed in that step of the run `exact`. Those in `../inference-3` are of the
same runs in format 3.
"""

import math

import numpy as np
from scipy import stats

import daslice


def on_a_circle(p):
    return -p["rate"] + 5 * math.cos(p["phase"] - 3), {"half": p["rate"] / 2}


def linear(matrix, data):
    return daslice.gaussian_noise(lambda p: matrix @ p["x"], data, 0.5)


CIRCLE = {
    "log_likelihood": on_a_circle,
    "prior": {"rate": stats.gamma(3), "phase": daslice.Periodic(0, math.tau)},
    "quantity": {"twice": lambda p: 2 * p["rate"]},
}
DESIGN, DATA = np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]]), np.array([0.5, 1.0, 2.0])
LINE = {"log_likelihood": linear(DESIGN, DATA), "prior": {"x": stats.norm(np.zeros(2))}}
SUMS = np.array([np.ones(13), np.arange(13) % 3 - 1.0]) / 4
WIDE = {
    "log_likelihood": linear(SUMS, DATA[:2]),
    "approx": linear(1.125 * SUMS, DATA[:2]),
    "prior": {"x": stats.norm(np.zeros(13))},
}
FIXED = {  # that release kept a transform's constant among the parameters
    "log_likelihood": lambda p: -0.5 * ((p["a"] - 1) / p["sd"]) ** 2,
    "prior": daslice.PriorTransform(lambda u: [10 * u[0] - 5, 0.25], ["a", "sd"]),
}
RUNS = {
    "constant": FIXED | {"max_evals": 300},
    "exact": CIRCLE | {"n_eff": 300},
    "tolerance": LINE | {"tolerance": 0.1},
    "budget": LINE | {"max_evals": 150},
    "subchains": WIDE | {"n_eff": 100},
}
RUNS |= {f"killed-{step}": RUNS["exact"] for step in ("search", "fit", "check", "sample")}
