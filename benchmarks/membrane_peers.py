"""The membrane's Metropolis, and tinyDA, extrapolated from runs long enough to measure.

They start in the posterior, so they pay for no burn-in. The least of 64 such rough n_eff would be
unfair to them, so their cost is the mean over the four slowest coordinates.
"""

import contextlib
import io
import time
from typing import NamedTuple

import numpy as np

from daslice.kernels.diagnostics import estimate
from daslice.study.problems import membrane

STEP = 0.0725  # the benchmark's, in m
CHAINS, THINNING, SLOWEST = 4, 50, 4


class Measure(NamedTuple):
    n_eff: float
    solves: float  # exact ones
    seconds: float


class SetUp(NamedTuple):
    knows_covariance: bool
    meshes: tuple[int, ...]
    subchains: tuple[int, ...]

    def __str__(self) -> str:
        walk = "the posterior's covariance" if self.knows_covariance else "a round step"
        return f"{walk}, meshes {self.meshes}, subchains {list(self.subchains)}"


SET_UPS = [
    SetUp(False, (16, 32), (20,)),
    *(SetUp(True, (16, 32), (length,)) for length in (20, 50, 100)),
    SetUp(True, (8, 16, 32), (5, 5)),
]


def slow_n_eff(chains: np.ndarray) -> float:
    found = np.sort([estimate(column).n_eff for column in np.moveaxis(chains, 2, 0)])
    return 1 / np.mean(1 / found[:SLOWEST])


def starts(draws: np.ndarray) -> np.ndarray:
    return draws[len(draws) // (2 * CHAINS) :: len(draws) // CHAINS][:CHAINS]


def metropolis(draws: np.ndarray, steps: int) -> Measure:
    """Only its time in the likelihood counts."""
    log_likelihood = membrane.build().log_likelihood_at(1 / 32)
    generator, seconds = np.random.default_rng(0), 0.0
    chains = np.empty((CHAINS, -(-steps // THINNING), 64))
    for chain, m in zip(chains, starts(draws), strict=True):
        present = log_likelihood(m) - ((m - 4) ** 2).sum() / 8
        for step in range(steps):
            proposal, began = m + STEP * generator.standard_normal(64), time.thread_time()
            proposed = log_likelihood(proposal)
            seconds += time.thread_time() - began
            proposed -= ((proposal - 4) ** 2).sum() / 8
            if proposed - present > -generator.exponential():
                m, present = proposal, proposed
            chain[step // THINNING] = m
    return Measure(slow_n_eff(chains), CHAINS * steps, seconds)


def tinyda_pilot(set_up: SetUp, draws: np.ndarray, cheap_steps: int) -> float:
    """To rank set-ups: the mean squared jump over 500 cheap steps, in sd, for each CPU second."""
    chains, seconds = _tinyda_chains(set_up, draws, cheap_steps)
    chains, lag = chains[:, chains.shape[1] // 3 :], 500 // int(np.prod(set_up.subchains))
    jumps = (chains[:, lag:] - chains[:, :-lag]) / membrane.reference()["sd"]
    return float((jumps**2).mean()) / seconds


def tinyda(set_up: SetUp, draws: np.ndarray, cheap_steps: int) -> Measure:
    chains, seconds = _tinyda_chains(set_up, draws, cheap_steps)
    return Measure(slow_n_eff(chains), chains[..., 0].size, seconds)


def _tinyda_chains(set_up: SetUp, draws: np.ndarray, cheap_steps: int) -> tuple[np.ndarray, float]:
    """A random walk with an adaptive step and error model. It is given our draws for free.

    Its adaptive Metropolis would have to learn their covariance. Whitening by it outside tinyDA,
    which factorises a proposal's covariance at every step, halves its time.
    """
    import tinyDA
    from scipy.stats import multivariate_normal

    factor = np.linalg.cholesky(np.cov(draws.T)) if set_up.knows_covariance else np.eye(64)
    inverse, noise = np.linalg.inv(factor), membrane.NOISE_SD**2 * np.eye(169)
    prior = multivariate_normal(inverse @ np.full(64, 4.0), 4 * inverse @ inverse.T)

    def posterior(cells: int) -> "tinyDA.Posterior":
        kind = tinyDA.GaussianLogLike if cells == 32 else tinyDA.AdaptiveGaussianLogLike
        forward = membrane.forward(1 / cells)
        return tinyDA.Posterior(
            prior, kind(membrane.measurements(), noise), lambda w: forward(factor @ w)
        )

    chains, seconds, has_two = [], 0.0, len(set_up.meshes) == 2
    for seed, start in enumerate(starts(draws)):
        np.random.seed(seed)
        posteriors, began = list(map(posterior, set_up.meshes)), time.process_time()
        step = 0.15 if set_up.knows_covariance else STEP
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            result = tinyDA.sample(
                posteriors,
                tinyDA.GaussianRandomWalk(np.eye(64), step, adaptive=True),
                cheap_steps // int(np.prod(set_up.subchains)),
                1,
                inverse @ start,
                subchain_length=set_up.subchains[0] if has_two else list(set_up.subchains),
                adaptive_error_model="state-independent",
                store_coarse_chain=False,
                force_sequential=True,
            )
        seconds += time.process_time() - began
        links = result["chain_fine_0" if has_two else "chain_l2_0"]
        chains.append([factor @ link.parameters for link in links])
    return np.array(chains), seconds
