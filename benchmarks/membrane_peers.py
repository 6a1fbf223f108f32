"""The membrane's Metropolis, and tinyDA, extrapolated from short runs that start at equilibrium.

Their chains need thousands of steps for one effective sample, so no short run shows an n_eff. But
the posterior's variance is known, so it shows the autocorrelation at one lag. That of a reversible
chain falls no faster later on, which bounds the cost from below: the bound favours the peers.
"""

import contextlib
import io
import time
from collections.abc import Iterator

import numpy as np

from daslice.study.problems import membrane

STEP = 0.0725  # the benchmark's, in m


def steps_a_sample(chains: np.ndarray) -> float:
    """For the worst coordinate, which half of the chains pick and the other half measure."""
    lag = max(1, chains.shape[1] // 10)
    jumps = ((chains[:, lag:] - chains[:, :-lag]) ** 2).mean(axis=1)
    halves = [
        half.mean(axis=0) / (2 * membrane.reference()["sd"] ** 2) for half in np.split(jumps, 2)
    ]
    slowest = np.mean([one[np.argsort(other)[:4]] for one, other in (halves, halves[::-1])])
    return 2 * lag / -np.log1p(-np.clip(slowest, 1e-12, 0.99))


def metropolis(starts: np.ndarray, steps: int) -> tuple[float, float]:
    """Exact solves for an effective sample, and their CPU seconds in the likelihood alone."""
    log_likelihood = membrane.build().log_likelihood_at(1 / 32)
    generator, chains, seconds = np.random.default_rng(0), np.empty((len(starts), steps, 64)), 0.0
    for chain, m in zip(chains, starts, strict=True):
        present = log_likelihood(m) - ((m - 4) ** 2).sum() / 8
        for step in range(steps):
            proposal, began = m + STEP * generator.standard_normal(64), time.thread_time()
            proposed = log_likelihood(proposal)
            seconds += time.thread_time() - began
            proposed -= ((proposal - 4) ** 2).sum() / 8
            if proposed - present > -generator.exponential():
                m, present = proposal, proposed
            chain[step] = m
    solves = steps_a_sample(chains)
    return solves, solves * seconds / (len(starts) * steps)


def tinyda(draws: np.ndarray, cheap_steps: int) -> Iterator[tuple[str, float]]:
    """Each set-up, and its CPU seconds an effective sample. It is given our draws for free."""
    import tinyDA
    from scipy.stats import multivariate_normal

    prior = multivariate_normal(np.full(64, 4.0), 4 * np.eye(64))
    noise, shape = membrane.NOISE_SD**2 * np.eye(169), np.cov(draws.T)
    proposals = {
        # Its pCN needs a prior with mean 0, and its adaptive Metropolis would learn `shape`.
        "random walk": lambda: tinyDA.GaussianRandomWalk(np.eye(64), STEP, adaptive=True),
        "random walk with the posterior's covariance": lambda: tinyDA.GaussianRandomWalk(
            shape, 0.15, adaptive=True
        ),
    }
    best = list(proposals)[-1]
    set_ups = [(name, (16, 32), [20]) for name in proposals]
    set_ups += [(best, (16, 32), [100]), (best, (8, 16, 32), [5, 5])]
    for name, meshes, lengths in set_ups:
        steps, chains, seconds = max(cheap_steps // int(np.prod(lengths)), 10), [], 0.0
        for seed, start in enumerate(draws[:: len(draws) // 4][:4]):
            np.random.seed(seed)
            posteriors = [
                tinyDA.Posterior(
                    prior,
                    (tinyDA.GaussianLogLike if n == 32 else tinyDA.AdaptiveGaussianLogLike)(
                        membrane.measurements(), noise
                    ),
                    membrane.forward(1 / n),
                )
                for n in meshes
            ]
            began = time.process_time()
            with (
                contextlib.redirect_stdout(io.StringIO()),
                contextlib.redirect_stderr(io.StringIO()),
            ):
                result = tinyDA.sample(
                    posteriors,
                    proposals[name](),
                    steps,
                    1,
                    start,
                    subchain_length=lengths if len(lengths) > 1 else lengths[0],
                    adaptive_error_model="state-independent",
                    force_sequential=True,
                )
            seconds += time.process_time() - began
            links = result["chain_fine_0" if len(meshes) == 2 else "chain_l2_0"]
            chains.append([link.parameters for link in links[steps // 3 :]])  # once it has adapted
        label = f"{name}, meshes {meshes}, subchains {lengths}"
        yield label, steps_a_sample(np.array(chains)) * seconds / (4 * steps)
