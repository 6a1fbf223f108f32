"""Five posteriors of posteriordb, in the form of the field's problems.

Four are Stan's log-densities under a flat prior, from a cold start. Each is also posed in a box,
for methods that need one. lotka_volterra is posed as a user with a solver would pose it.
"""

import math
import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from field.data import MissingData
from field.scoring import Posterior, reference_of
from numba import njit
from scipy import special, stats

import daslice

sys.path.append(str(Path(__file__).resolve().parents[1] / "costly"))

import posteriors

FLAT = "gp_regr", "kilpisjarvi", "arma11", "arK"
NAMES = *FLAT, "lotka_volterra", *(f"{name}_boxed" for name in FLAT)
_WEIGHTED_DRAWS, _TAIL = 200_000, 5


@cache
def posterior(name: str) -> Posterior:
    if not os.environ.get("DASLICE_POSTERIORDB"):
        raise MissingData("set DASLICE_POSTERIORDB to a checkout of posteriordb")
    target = posteriors.posterior(name.removesuffix("_boxed"))
    if name == "lotka_volterra":
        return Posterior(_lotka_volterra(), reference_of(target.reference))
    draws = target.model.unconstrain(target.reference)
    model = SimpleNamespace(prior=None, x0=target.x0, log_likelihood=target.log_density)
    if name not in FLAT:  # about the start, and twice as wide as the posterior needs
        reach = 2 * np.abs(draws - target.x0).max(axis=0)
        prior = {"x": stats.uniform(target.x0 - reach, 2 * reach)}
        model = SimpleNamespace(prior=prior, log_likelihood=lambda p: target.log_density(p["x"]))
    return Posterior(model, _sharper_reference(target.log_density, draws))


def _sharper_reference(log_density: Callable[[np.ndarray], float], draws: np.ndarray) -> dict:
    """By importance sampling, as the noise of posteriordb's draws is half of a tolerance."""
    centre, root = draws.mean(axis=0), np.linalg.cholesky(np.cov(draws.T))
    student = stats.multivariate_t(np.zeros(len(centre)), df=_TAIL, seed=0)
    points = centre + (steps := student.rvs(_WEIGHTED_DRAWS)) @ root.T
    weights = special.softmax(np.array([log_density(x) for x in points]) - student.logpdf(steps))
    copies = np.diff(np.floor(np.cumsum(weights) * len(points)), prepend=0).astype(int)
    return reference_of(np.repeat(points, copies, axis=0)) | {"n_eff": 1 / (weights @ weights)}


def _lotka_volterra() -> SimpleNamespace:
    given = posteriors.read("data/data/hudson_lynx_hare")
    times, data = np.array(given["ts"], float), np.log([given["y_init"], *given["y"]])
    slow, fast = stats.truncnorm(-1, np.inf, 0.05, 0.05), stats.truncnorm(-2, np.inf, 1, 0.5)
    prior = {"alpha": fast, "beta": slow, "gamma": fast, "delta": slow}
    prior |= dict.fromkeys(["hares", "lynxes"], stats.lognorm(1, scale=10))
    nuisance = ["hare_noise", "lynx_noise"]
    costly = list(prior)
    prior |= dict.fromkeys(nuisance, stats.lognorm(1, scale=math.exp(-1)))

    def forward(p: dict) -> np.ndarray:
        return _log_counts(np.array([p[name] for name in costly]), times).ravel()

    def sd(p: dict) -> np.ndarray:
        return np.array([p[name] for name in nuisance] * len(data))

    whole = daslice.gaussian_noise(forward, data.ravel(), sd, nuisance=nuisance)
    parts = {"forward": forward, "data": data.ravel(), "sd": sd, "nuisance": nuisance}
    return SimpleNamespace(prior=prior, log_likelihood=lambda p: whole(p), **parts)


@njit(error_model="numpy")
def _log_counts(theta: np.ndarray, times: np.ndarray) -> np.ndarray:
    """By RK4 on the logarithms, which keeps the counts positive."""
    (a, b, c, d), y = theta[:4], np.log(theta[4:])
    out, t = np.empty((len(times) + 1, 2)), 0.0
    out[0] = y
    for n in range(len(times)):
        h = (times[n] - t) / 10
        for _ in range(10):
            p = q = sum_p = sum_q = 0.0
            for ahead, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
                prey, predator = math.exp(y[0] + ahead * h * p), math.exp(y[1] + ahead * h * q)
                p, q = a - b * predator, d * prey - c
                sum_p, sum_q = sum_p + weight * p, sum_q + weight * q
            y[0], y[1] = y[0] + h / 6 * sum_p, y[1] + h / 6 * sum_q
        out[n + 1], t = y, times[n]
    return np.where(np.isfinite(out), out, np.inf)
