"""A model with arguments, and samplers as users write them."""

import numpy as np

import daslice


def build(noise=1.0, dim=2):
    """Each coordinate's posterior is N(1, noise²) times N(0, 1). Level h is off by h."""
    if noise <= 0:
        raise ValueError("the noise must be positive")

    def at(h):
        return lambda x: -float((x - 1 - h) @ (x - 1 - h)) / (2 * noise**2)

    return daslice.Problem(at, np.full(dim, 0.5), daslice.Gaussian(0, 1))


def true_mean(noise):
    return 1 / (1 + noise**2)


def step(rng, x, target, scale=1.5):
    """Delayed-acceptance Metropolis."""
    y = x + scale * rng.standard_normal(len(x))
    cheap = target.approx(y) - target.approx(x)
    if np.log(rng.random()) > cheap + target.log_prior(y) - target.log_prior(x):
        return x
    exact = target.log_likelihood(y) - target.log_likelihood(x)
    return y if np.log(rng.random()) < exact - cheap else x


def chain(rng, x0, target, draws):
    states = [x0]
    for _ in range(draws + 50):
        states.append(step(rng, states[-1], target))
    return np.array(states)


def top(cell):
    return float(cell["x"].max())


KEYS = {"h": [0.2], "h_ref": 0.0, "seeds": 2, "draws": 200, "burn_in": 20, "figures": False}
METHODS = {"mine": {"step": step}, "whole": {"chain": chain}}
REPRODUCIBLE = ["mean", "n_eff", "exact_evals", "approx_evals", "burn_in_exact_evals", "done"]
