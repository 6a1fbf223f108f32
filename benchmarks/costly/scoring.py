"""Count a method's calls, and compare its draws with the reference."""

import math
import time
import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from models import Array
from posteriors import Posterior
from records import N_EFF

with warnings.catch_warnings(action="ignore", category=FutureWarning):
    import arviz

MAX_CALLS = 1_000_000
TAILS = np.array([0.05, 0.95])


class Capped(Exception):
    """A run has spent its calls or its CPU time."""


@dataclass
class Meter:
    """The log-density, counting its calls."""

    posterior: Posterior
    max_seconds: float = math.inf
    max_calls: float = math.inf
    calls: int = 0
    began: float = field(default_factory=time.process_time)

    def __call__(self, x: Array) -> float:
        if self.calls >= self.max_calls:
            raise Capped(f"stopped at {self.max_calls:,} calls")
        if time.process_time() - self.began > self.max_seconds:
            raise Capped(f"stopped at {self.max_seconds} s of CPU")
        self.calls += 1
        return self.posterior.log_density(x)


class Snapshot(NamedTuple):
    """A method's answer after so many calls, in the reference's parameters."""

    calls: int
    draws: Array  # (chain, draw, name) of Markov chains, and otherwise (draw, name)
    n_eff: float | None  # None for an approximation
    finished: bool
    weights: Array | None = None
    route: str | None = None  # of infer


def effective_sizes(chains: Array, method: str, prob: float | None = None) -> Array:
    """One a parameter, and never above the number of draws."""
    each = [arviz.ess(x, method=method, prob=prob) for x in np.moveaxis(chains, -1, 0)]
    stuck = np.ptp(chains, axis=(0, 1)) == 0  # ArviZ counts constant draws as independent
    return np.where(stuck, 1, np.clip(np.nan_to_num(each), 1, chains[..., 0].size))


def of_chains(posterior: Posterior, calls: int, x: Array, most: float = 20_000) -> Snapshot:
    """`x` is (chain, draw, dim). Thinning it to `most` draws costs an n_eff of 1,000 nothing."""
    chains = posterior.constrain(x[:, :: max(1, int(x[..., 0].size / most))])
    n_eff = float(effective_sizes(chains, "bulk").min())
    return Snapshot(calls, chains, n_eff, n_eff >= N_EFF)


def of_weighted(meter: Meter, x: Array, weights: Array, finished: bool) -> Snapshot:
    n_eff = float(weights.sum() ** 2 / np.sum(weights**2))
    kept = weights > 1e-9 * weights.max()
    return Snapshot(meter.calls, meter.posterior.constrain(x[kept]), n_eff, finished, weights[kept])


def summary(draws: Array, weights: Array | None = None) -> Array:
    """The mean and the two tail quantiles, as (3, name)."""
    draws = draws.reshape(-1, draws.shape[-1])
    tails = np.quantile(draws, TAILS, axis=0, weights=weights, method="inverted_cdf")
    return np.vstack([np.average(draws, axis=0, weights=weights), tails])


def distances(posterior: Posterior, snapshot: Snapshot) -> Array:
    """Of `summary` from the reference's, in reference sd."""
    gaps = summary(snapshot.draws, snapshot.weights) - summary(posterior.reference)
    return np.abs(gaps) / posterior.reference.std(axis=0)


def summary_sizes(chains: Array) -> Array:
    tails = [effective_sizes(chains, "quantile", p) for p in TAILS]
    return np.vstack([effective_sizes(chains, "mean"), *tails])


def monte_carlo_errors(posterior: Posterior, snapshot: Snapshot) -> Array:
    """What chance alone, the reference's included, makes of `distances`."""
    reference = posterior.reference
    above, below = (np.quantile(reference, TAILS + step, axis=0) for step in (0.02, -0.02))
    tail_sd = np.sqrt(TAILS * (1 - TAILS))[:, None] * (above - below) / 0.04 / reference.std(axis=0)
    if snapshot.draws.ndim == 3:
        sizes = summary_sizes(snapshot.draws)
    else:
        sizes = snapshot.n_eff or len(snapshot.draws)
    variance = 1 / sizes + 1 / summary_sizes(posterior.reference_chains)
    return np.vstack([np.ones(reference.shape[1]), tail_sd]) * np.sqrt(variance)
