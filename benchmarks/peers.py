"""Other libraries on the same problems, each set up as its documentation advises."""

import contextlib
import io
from collections.abc import Callable
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import tinyDA
import zeus
from scipy.stats import multivariate_normal

from daslice.kernels.diagnostics import estimate
from daslice.study.problem import Problem
from daslice.study.problems import inverse
from measuring import Run, smallest_n_eff, timed

jax.config.update("jax_enable_x64", True)
OBSERVED, NOISE_VARIANCE, H_REF = np.array([-0.032, 0.237, 0.947]), 0.01, 2.0**-11
compile_seconds: dict[str, float] = {}


def _compiled(name: str, function: Callable, *arguments: Any) -> tuple[float, Any]:
    compile_seconds[name], program = timed(jax.jit(function).lower(*arguments).compile)
    return timed(lambda: jax.block_until_ready(program(*arguments)))


def _scan(name: str, kernel: Any, state: Any, steps: int) -> tuple[float, np.ndarray]:
    def step(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        state, _ = kernel.step(key, state)
        return state, state.position

    keys = jax.random.split(jax.random.key(1), steps)
    seconds, (_, states) = _compiled(name, lambda s, k: jax.lax.scan(step, s, k), state, keys)
    return seconds, np.asarray(states)


def _n_eff_of_f(problem: Problem, states: np.ndarray) -> float:
    blocks = np.array_split(states, len(states) // 500)
    return estimate(np.concatenate(list(map(problem.quantity.rows, blocks)))[None]).n_eff


def blackjax_elliptical(problem: Problem, start: np.ndarray, steps: int) -> Run:
    basis = jnp.asarray(inverse.sine_basis(H_REF, 100))

    def log_likelihood(x: jax.Array) -> jax.Array:
        resistance = jnp.exp(-(basis @ x))
        quarters = jnp.cumsum((resistance[:-1] + resistance[1:]).reshape(4, -1).sum(axis=1))
        return -jnp.sum((OBSERVED - 2 * quarters[:3] / quarters[3]) ** 2) / (2 * NOISE_VARIANCE)

    assert np.isclose(log_likelihood(start), problem.log_likelihood_at(H_REF)(start))
    cov = jnp.asarray(problem.prior.cov)
    kernel = blackjax.elliptical_slice(log_likelihood, mean=jnp.zeros(100), cov=cov)
    seconds, states = _scan("BlackJAX elliptical", kernel, kernel.init(jnp.asarray(start)), steps)
    return Run(seconds, steps, _n_eff_of_f(problem, states))


def blackjax_nuts(signed: np.ndarray, problem: Problem, steps: int) -> Run:
    rows = jnp.asarray(signed)

    def log_density(x: jax.Array) -> jax.Array:
        return -jnp.logaddexp(0, -(rows @ x)).sum() - x @ x / (2 * problem.prior.cov)

    warm_up = blackjax.window_adaptation(blackjax.nuts, log_density, is_mass_matrix_diagonal=False)
    setup, (state, parameters) = _compiled(
        "BlackJAX NUTS warm-up",
        lambda key, x: tuple(warm_up.run(key, x, num_steps=1000)[0]),
        jax.random.key(0),
        jnp.asarray(problem.x0),
    )
    seconds, states = _scan("BlackJAX NUTS", blackjax.nuts(log_density, **parameters), state, steps)
    return Run(seconds, steps, smallest_n_eff(states[None]), setup)


def _tinyda(posteriors: Any, start: np.ndarray, steps: int, **options: Any) -> tuple[float, Any]:
    proposal = tinyDA.CrankNicolson(scaling=0.15, adaptive=True)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return timed(
            lambda: tinyDA.sample(
                posteriors, proposal, steps, 1, start, force_sequential=True, **options
            )
        )


def tinyda_delayed(problem: Problem, start: np.ndarray, h: float, subchain: int, steps: int) -> Run:
    prior = multivariate_normal(np.zeros(100), np.diag(problem.prior.cov))
    noise = tinyDA.GaussianLogLike(OBSERVED, NOISE_VARIANCE * np.eye(3))
    posteriors = [
        tinyDA.Posterior(prior, noise, lambda x, basis=basis: np.array(inverse.forward(basis, x)))
        for basis in (inverse.sine_basis(level, 100) for level in (h, H_REF))
    ]
    seconds, result = _tinyda(posteriors, start, steps, subchain_length=subchain)
    states = np.array([link.parameters for link in result["chain_fine_0"]])
    return Run(seconds, steps, _n_eff_of_f(problem, states))


def tinyda_seconds(log_likelihood: Callable, dim: int, steps: int) -> float:
    class Unchanged:
        loglike = staticmethod(lambda value: value[0])

    prior = multivariate_normal(np.zeros(dim), np.eye(dim))
    posterior = tinyDA.Posterior(prior, Unchanged(), lambda x: np.array([log_likelihood(x)]))
    return _tinyda(posterior, np.zeros(dim), steps)[0]


def zeus_ensemble(
    log_density: Callable, start: np.ndarray, spread: float, warm_up: int, steps: int
) -> Run:
    dim = len(start)
    walkers = start + spread * np.random.default_rng(0).standard_normal((2 * dim + 2, dim))
    sampler = zeus.EnsembleSampler(len(walkers), dim, log_density, verbose=False)
    setup, _ = timed(lambda: sampler.run_mcmc(walkers, warm_up, progress=False))
    seconds, _ = timed(lambda: sampler.run_mcmc(sampler.get_last_sample(), steps, progress=False))
    draws = sampler.get_chain(discard=warm_up).transpose(1, 0, 2)
    return Run(seconds, steps, smallest_n_eff(draws), setup)
