"""A 30-dimensional logistic regression on synthetic data, and reference draws for it."""

import hashlib
import os
from pathlib import Path

import numpy as np
from models import Array, Model
from platformdirs import user_cache_path
from scipy.special import expit

ROWS, DIM, PRIOR_SD = 300, 30, 5.0


def signed_design() -> Array:
    """The predictors, each row times its outcome of ±1.

    There is an intercept, 23 measurements with neighbours correlated 0.7, and six rare indicators.
    Some of those all but decide the outcome, which leaves their coefficients skewed.
    """
    rng = np.random.default_rng(0)
    lags = np.abs(np.subtract.outer(np.arange(23), np.arange(23)))
    measured = rng.standard_normal((ROWS, 23)) @ np.linalg.cholesky(0.7**lags).T
    design = np.column_stack([np.ones(ROWS), measured, rng.random((ROWS, 6)) < 0.03])
    truth = np.concatenate([[-1.0], rng.normal(0, 0.5, 23), [5, -5, 4, -4, 2, 0]])
    return design * np.where(rng.random(ROWS) < expit(design @ truth), 1.0, -1.0)[:, None]


def logistic() -> Model:
    design = signed_design()

    def log_density(u: Array) -> float:
        return -np.sum(np.logaddexp(0.0, -(design * u).sum(axis=1))) - 0.5 * np.sum(
            (u / PRIOR_SD) ** 2
        )

    return Model(log_density, np.asarray, np.asarray, np.zeros(DIM))


def hamiltonian_draws(design: Array, chains: int = 100, draws: int = 500) -> Array:
    """(chain, draw, dim). Three rounds of warm-up set the mass matrix and are discarded."""
    rng = np.random.default_rng(1)

    def energy(u: Array, momentum: Array) -> Array:
        squares = np.sum((u / PRIOR_SD) ** 2 + momentum**2, axis=1)
        return np.logaddexp(0.0, -u @ design.T).sum(axis=1) + 0.5 * squares

    def gradient(u: Array) -> Array:
        return expit(-u @ design.T) @ design - u / PRIOR_SD**2

    u = np.zeros((chains, DIM))
    root = np.linalg.cholesky(np.linalg.inv(design.T @ design / 4 + np.eye(DIM) / PRIOR_SD**2))
    for length in (40, 40, 40, draws):
        kept = np.empty((chains, length, DIM))
        for n in range(length):
            step, momentum = rng.uniform(0.1, 0.3, (chains, 1)), rng.standard_normal(u.shape)
            before, moved = energy(u, momentum), u
            for _ in range(10):
                moved = moved + 0.5 * step * momentum @ root.T
                momentum = momentum + step * gradient(moved) @ root
                moved = moved + 0.5 * step * momentum @ root.T
            accepted = rng.exponential(size=chains) > energy(moved, momentum) - before
            kept[:, n] = u = np.where(accepted[:, None], moved, u)
        root = np.linalg.cholesky(np.cov(kept[:, length // 2 :].reshape(-1, DIM).T))
    return kept


def reference_draws() -> Array:
    """(chain, draw, dim), cached for as long as this file is unchanged."""
    digest = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:12]
    path = user_cache_path("daslice-benchmarks", ensure_exists=True) / f"logistic-{digest}.npy"
    if not path.exists():
        partial = path.with_suffix(f".{os.getpid()}.npy")
        np.save(partial, hamiltonian_draws(signed_design()))
        partial.replace(path)
    return np.load(path)
