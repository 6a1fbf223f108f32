"""No mode that the user points at, or that the prior shows, is lost on the way."""

import math

import numpy as np
import pytest
from scipy import stats

import daslice
from truths import assert_follows, assert_share, infer

WIDE = daslice.Gaussian([0, 0], 25)


def two_modes(x):
    return np.logaddexp(
        math.log(0.3) - 50 * (x + 3) @ (x + 3), math.log(0.7) - 50 * (x - 3) @ (x - 3)
    )


@pytest.mark.parametrize(
    "approx",
    [
        lambda x: two_modes(x) + 2.5 * x[0],
        lambda x: two_modes(x) if x[0] > 0 else -math.inf,
        lambda x: two_modes(x) if x[0] > 0 else -1e300,
        lambda x: -50 * (x - 3) @ (x - 3),
    ],
    ids=["tilted", "-inf", "floor", "absent"],
)
def test_the_exact_level_decides_which_modes_matter(approx):
    result = infer(two_modes, WIDE, [[-3, -3], [3, 3]], approx=approx, n_eff=300)
    assert_share(result["x"][:, :, 0] < 0, 0.3)


def test_every_start_outlasts_the_cutting_of_a_circle():
    def log_likelihood(p):
        return math.log(
            0.3 * stats.norm.pdf(p["a"], -3, 0.01) + 0.7 * stats.norm.pdf(p["a"], 3, 0.5) + 1e-300
        )

    prior = {"a": stats.norm(0, 5), "phase": daslice.Periodic(0, 1)}
    assert_share(infer(log_likelihood, prior, [{"a": -3}, {"a": 3}], n_eff=300)["a"] < 0, 0.3)


@pytest.mark.parametrize("floor", [-9999.0, -1e300])
def test_a_floor_stands_for_minus_infinity(floor):
    def within(reach):
        return lambda x: -50 * (x - 3) @ (x - 3) if abs(x - 3).max() < reach else floor

    truth = stats.norm(300 / 100.04, 100.04**-0.5)
    assert_follows(infer(within(1), WIDE)["x"][:, :, 0], truth)
    with pytest.raises(daslice.DasliceError, match="constant floor"):
        infer(within(1e-3), WIDE)


@pytest.mark.parametrize("seed", [3, 4, 9, 20])
def test_a_climb_up_an_exponential(seed):
    times = np.arange(30)

    def log_likelihood(p):
        with np.errstate(over="ignore"):
            return -np.sum((np.exp(p["r"] * times) - np.exp(0.1 * times)) ** 2) / 2

    result = infer(log_likelihood, {"r": stats.uniform(0, 10)}, seed=seed)
    assert_follows(result["r"], stats.norm(0.1, np.sum((times * np.exp(0.1 * times)) ** 2) ** -0.5))


def test_a_search_that_max_evals_cut_short_is_made_again_in_full(tmp_path):
    def four_modes(x):
        return -50 * np.sum((abs(x) - 3) ** 2)

    with pytest.warns(daslice.DasliceWarning):
        daslice.infer(four_modes, WIDE, max_evals=400, seed=1, out=tmp_path)
    result = infer(four_modes, WIDE, out=tmp_path, n_eff=300)
    assert "4 modes" in result.attrs["method"]
    assert_share((result["x"] < 0).all("dim"), 0.25)


@pytest.mark.filterwarnings("ignore:The search is unfinished")  # so few climbs lead there
@pytest.mark.parametrize(("power", "peak", "width"), [(30, 20, 0.01), (6, 10, 0.003)])
def test_a_heavy_tail_is_followed_to_a_peak_far_outside_the_prior(power, peak, width):
    """Every climb from the prior ends at an optimum near its centre, which weighs nothing."""

    def log_likelihood(x):
        return -power * math.log1p(((x[0] - peak) / width) ** 2) - 50 * x[1] ** 2

    result = daslice.infer(log_likelihood, daslice.Gaussian([0, 0], 1), n_eff=100, seed=1)
    assert abs(result["x"][:, :, 0].median() - peak) < width
