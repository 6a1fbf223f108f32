"""Seven models of posteriordb. Each function's arguments are named as in its data file.

A log-density takes an unconstrained vector, includes the prior and the Jacobian, and drops
constants. Positive parameters are logs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import njit

Array = np.ndarray
compiled = njit(error_model="numpy")  # so that 1/0 is inf, not an exception


class Model(NamedTuple):
    log_density: Callable[[Array], float]
    constrain: Callable[[Array], Array]  # (..., dim) -> (..., name), the reference's parameters
    unconstrain: Callable[[Array], Array]  # (draw, name) -> (draw, dim)
    x0: Array


@compiled
def half_cauchy(log_x: float, scale: float) -> float:
    """The log-density of log x, where x is half-Cauchy."""
    return log_x - np.logaddexp(0.0, 2 * (log_x - math.log(scale)))


@compiled
def half_normal(log_x: float, scale: float) -> float:
    """The log-density of log x, where x is half-normal."""
    return log_x - 0.5 * (math.exp(log_x) / scale) ** 2


@compiled
def normal_errors(errors: Array, log_sd: float) -> float:
    return -0.5 * np.sum(errors**2) * math.exp(-2 * log_sd) - errors.size * log_sd


@compiled
def gp_prior(log_rho: float, log_alpha: float) -> float:
    return 25 * log_rho - 4 * math.exp(log_rho) + half_normal(log_alpha, 2.0)


@compiled
def gp_factor(sites: Array, rho: float, alpha: float, nugget: float) -> Array:
    """The Cholesky factor of a squared-exponential covariance, with NaN where there is none."""
    factor = np.zeros((len(sites), len(sites)))
    for i in range(len(sites)):
        for j in range(i + 1):
            rest = alpha**2 * math.exp(-0.5 * ((sites[i] - sites[j]) / rho) ** 2)
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            factor[i, j] = np.sqrt(rest + nugget) if i == j else rest / factor[j, j]
    return factor


def exp_last(x: Array) -> Array:
    return np.concatenate([x[..., :-1], np.exp(x[..., -1:])], axis=-1)


def log_last(x: Array) -> Array:
    return np.concatenate([x[..., :-1], np.log(x[..., -1:])], axis=-1)


def gp_regr(x: Array, y: Array) -> Model:
    """A Gaussian process's three hyperparameters: mildly skewed."""

    def log_density(u: Array) -> float:
        factor = gp_factor(x, math.exp(u[0]), math.exp(u[1]), math.exp(u[2]))
        total, white = gp_prior(u[0], u[1]) + half_normal(u[2], 1.0), np.zeros(len(y))
        for i in range(len(y)):
            white[i] = (y[i] - np.sum(factor[i] * white)) / factor[i, i]
            total -= 0.5 * white[i] ** 2 + np.log(factor[i, i])
        return total

    return Model(log_density, np.exp, np.log, np.log([5, 1, 1]))


def kilpisjarvi(
    x: Array, y: Array, pmualpha: float, psalpha: float, pmubeta: float, psbeta: float
) -> Model:
    """A trend in uncentred years: the intercept and the slope have correlation -0.99999."""

    def log_density(u: Array) -> float:
        prior = -0.5 * (((u[0] - pmualpha) / psalpha) ** 2 + ((u[1] - pmubeta) / psbeta) ** 2)
        return prior + u[2] + normal_errors(y - u[0] - u[1] * x, u[2])

    return Model(log_density, exp_last, log_last, np.zeros(3))


def arma11(y: Array) -> Model:
    """ARMA(1, 1). The recursion explodes where |theta| > 1."""

    def log_density(u: Array) -> float:
        mu, phi, theta, log_sigma = u[0], u[1], u[2], u[3]
        errors = np.empty(len(y))
        errors[0] = y[0] - mu - phi * mu
        for t in range(1, len(y)):
            errors[t] = y[t] - mu - phi * y[t - 1] - theta * errors[t - 1]
        prior = -(mu**2) / 200 - (phi**2 + theta**2) / 8 + half_cauchy(log_sigma, 2.5)
        return prior + normal_errors(errors, log_sigma)

    return Model(log_density, exp_last, log_last, np.zeros(4))


def arK(K: int, y: Array) -> Model:
    """An autoregression of order 5: correlated, and nearly Gaussian."""

    def log_density(u: Array) -> float:
        errors = y[K:] - u[0]
        for lag in range(1, K + 1):
            errors -= u[lag] * y[K - lag : len(y) - lag]
        return -np.sum(u[:-1] ** 2) / 200 + half_cauchy(u[-1], 2.5) + normal_errors(errors, u[-1])

    return Model(log_density, exp_last, log_last, np.zeros(K + 2))


def lotka_volterra(ts: Array, y_init: Array, y: Array) -> Model:
    """Hudson Bay's hares and lynxes: strongly correlated, with local modes at other periods."""
    steps, log_observed = 10, np.log(np.vstack([y_init, y]))

    def log_density(u: Array) -> float:
        a, b, c, d = math.exp(u[0]), math.exp(u[1]), math.exp(u[2]), math.exp(u[3])
        errors = log_observed.copy()
        errors[0] -= u[4:6]
        t, hare, lynx = 0.0, math.exp(u[4]), math.exp(u[5])
        for n in range(len(ts)):
            h = (ts[n] - t) / steps
            for _ in range(steps):  # RK4
                p = q = sum_p = sum_q = 0.0
                for ahead, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
                    prey, predator = hare + ahead * h * p, lynx + ahead * h * q
                    p, q = (a - b * predator) * prey, (d * prey - c) * predator
                    sum_p, sum_q = sum_p + weight * p, sum_q + weight * q
                hare, lynx = hare + h / 6 * sum_p, lynx + h / 6 * sum_q
            t = ts[n]
            errors[n + 1, 0] -= np.log(hare)
            errors[n + 1, 1] -= np.log(lynx)
        squares = ((a - 1) ** 2 + (c - 1) ** 2) / 0.25 + (
            (b - 0.05) ** 2 + (d - 0.05) ** 2
        ) / 0.0025
        squares += np.sum((u[4:6] - math.log(10)) ** 2) + np.sum((u[6:] + 1) ** 2)
        likelihood = normal_errors(errors[:, 0], u[6]) + normal_errors(errors[:, 1], u[7])
        return np.sum(u[:4]) - 0.5 * squares + likelihood

    # The prior's centre for the rates, and the first year's counts.
    return Model(log_density, np.exp, np.log, np.log([1, 0.05, 1, 0.05, *y_init, 0.5, 0.5]))


def eight_schools(y: Array, sigma: Array) -> Model:
    """The non-centred hierarchy: log tau has a long left tail."""

    def log_density(u: Array) -> float:
        theta = u[8] + math.exp(u[9]) * u[:8]
        squares = np.sum(u[:8] ** 2) + (u[8] / 5) ** 2 + np.sum(((y - theta) / sigma) ** 2)
        return half_cauchy(u[9], 5.0) - 0.5 * squares

    def constrain(u: Array) -> Array:
        mu, tau = u[..., 8:9], np.exp(u[..., 9:])
        return np.concatenate([mu + tau * u[..., :8], mu, tau], axis=-1)

    def unconstrain(v: Array) -> Array:
        return log_last(np.hstack([(v[:, :8] - v[:, 8:9]) / v[:, 9:], v[:, 8:]]))

    return Model(log_density, constrain, unconstrain, np.zeros(10))


def gp_pois_regr(x: Array, k: Array) -> Model:
    """Counts on a non-centred Gaussian process: a thin, curved sheet."""

    @compiled
    def field(u: Array) -> Array:
        return (gp_factor(x, math.exp(u[0]), math.exp(u[1]), 1e-10) * u[2:]).sum(axis=1)

    def log_density(u: Array) -> float:
        f = field(u)
        return gp_prior(u[0], u[1]) - 0.5 * np.sum(u[2:] ** 2) + np.sum(k * f - np.exp(f))

    def constrain(u: Array) -> Array:
        fields = np.array([field(row) for row in np.ascontiguousarray(u).reshape(-1, u.shape[-1])])
        return np.concatenate([np.exp(u[..., :2]), fields.reshape(*u.shape[:-1], -1)], axis=-1)

    def unconstrain(v: Array) -> Array:
        white = [np.linalg.solve(gp_factor(x, row[0], row[1], 1e-10), row[2:]) for row in v]
        return np.hstack([np.log(v[:, :2]), white])

    return Model(log_density, constrain, unconstrain, np.array([math.log(5), 0, *np.zeros(len(k))]))
