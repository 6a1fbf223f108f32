"""A surrogate is smooth, so its stated error must allow for a posterior that is not."""

import math

import numpy as np
import pytest
from scipy import stats

import daslice
from truths import infer

TIMES = np.linspace(-1, 1, 10)
SD = 0.2 / np.linalg.norm(TIMES)  # of the slope, whose mean is 2
PRIOR, START = {"a": (-5, 5), "b": (-5, 5)}, {"a": 1, "b": 1.9}
SMOOTH = daslice.gaussian_noise(lambda p: p["a"] + p["b"] * TIMES, 1 + 2 * TIMES, 0.2)


def with_a_step(place, log_factor, has_outputs):
    """Beyond `place`, in sd of the slope, the likelihood is multiplied by a constant."""

    def solver(p):
        return np.append(p["a"] + p["b"] * TIMES, p["b"] > 2 + place * SD)

    def log_likelihood(y, p):
        return -12.5 * np.sum((y[:-1] - 1 - 2 * TIMES) ** 2) + (log_factor if y[-1] > 0.5 else 0)

    model = daslice.forward_model(solver, log_likelihood)
    return model if has_outputs else lambda p: model(p)


def true_error(result, place, log_factor):
    grid = np.linspace(-7, 7, 140_001)
    masses = stats.norm.pdf(grid) * np.where(grid > place, math.exp(log_factor), 1)
    masses /= masses.sum()
    draws, mean = (result["b"].values - 2) / SD, masses @ grid
    errors = [(draws.mean() - mean) / math.sqrt(masses @ (grid - mean) ** 2)]
    for share in (0.05, 0.95):
        quantile = grid[np.searchsorted(np.cumsum(masses), share)]
        errors.append(((draws < quantile).mean() - share) / math.sqrt(0.05 * 0.95))
    return np.abs(errors).max()


@pytest.mark.parametrize("has_outputs", [False, True])
@pytest.mark.parametrize(
    ("place", "log_factor"), [(1.3, -math.inf), (2.0, -math.inf), (1.5, -1.5), (1.8, 1.0)]
)
def test_the_answer_is_exact_or_within_its_stated_error(place, log_factor, has_outputs):
    model = with_a_step(place, log_factor, has_outputs)
    result = infer(model, PRIOR, START, tolerance=0.05, search="local", n_eff=400)
    if result.attrs["draws_from"] == "surrogate":
        assert true_error(result, place, log_factor) < 1.5 * result.attrs["surrogate_error"]
    else:
        assert true_error(result, place, log_factor) < 4.5 / math.sqrt(0.4 * 400)


def test_a_smooth_posterior_pays_a_few_dozen_calls_for_the_look():
    options = {"tolerance": 0.05, "search": "local"}
    looked, blind = (
        infer(SMOOTH, PRIOR, START, without=off, **options) for off in ((), ("jumps",))
    )
    assert looked.attrs["draws_from"] == "surrogate"
    assert true_error(looked, 0, 0) < 1.5 * looked.attrs["surrogate_error"]
    assert looked.attrs["total_exact_evals"] < blind.attrs["total_exact_evals"] + 100
