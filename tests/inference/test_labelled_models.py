"""Labelled and incomplete outputs, through all of `infer`."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import daslice
from truths import assert_follows, infer

PRIOR = {"a": stats.norm()}
DATA = pd.Series({"down": -1.0, "up": 1.0})
TRUTH = stats.norm(2 / 3, 3**-0.5)


def solver(p):
    """The order of its outputs depends on the point."""
    outputs = pd.Series({"up": p["a"], "down": -p["a"]})
    return outputs if p["a"] > 0.5 else outputs[::-1]


def by_name(y, p):
    return -0.5 * ((y["up"] - 1) ** 2 + (y["down"] + 1) ** 2), {"up": y["up"]}


def quick(model, **options):
    return infer(model, PRIOR, **{"n_eff": 100, "search": "local"} | options)


def test_on_workers_and_after_resuming(tmp_path):
    def model():
        return daslice.forward_model(lambda p: dict(solver(p)), by_name)

    first = quick(model(), out=tmp_path, workers=1)
    longer = quick(model(), out=tmp_path, n_eff=1000)
    xr.testing.assert_equal(longer.sel(draw=first["draw"]), first)
    np.testing.assert_array_equal(longer["up"], longer["a"])
    assert_follows(longer["a"], TRUTH)


def test_gaussian_noise_with_a_vectorized_solver():
    def many(p):
        return pd.DataFrame({"up": p["a"], "down": -p["a"]})

    result = quick(daslice.gaussian_noise(many, DATA, 1), vectorized=True, outputs=True, n_eff=1000)
    np.testing.assert_array_equal(result["outputs"][:, :, 1], result["a"])
    assert_follows(result["a"], TRUTH)


def test_a_likelihood_that_can_be_read_both_ways_is_named_in_the_result():
    model = daslice.forward_model(solver, lambda y, p: -0.5 * ((y - DATA) ** 2).sum())
    with pytest.warns(daslice.DasliceWarning) as caught:
        daslice.infer(model, PRIOR, max_evals=30, seed=1, progress=False)
    assert any("read them by label" in str(one.message) for one in caught)


@pytest.mark.parametrize("is_gaussian", [True, False])
def test_solves_that_end_early_can_be_rejected_from_the_first_on(is_gaussian):
    def falling(p):
        return np.full(1 if p["a"] < 0.1 else 2, p["a"])

    model = daslice.forward_model(falling, lambda y, p: -0.5 * (y - 1) @ (y[[0, 1]] - 1))
    model = daslice.gaussian_noise(falling, [1, 1], 1) if is_gaussian else model
    with ThreadPoolExecutor(1) as pool, pytest.warns(daslice.DasliceWarning, match="border"):
        options = {"n_eff": 1000, "search": "local", "seed": 1, "on_failure": "reject"}
        result = daslice.infer(model, PRIOR, pool=pool, **options)
    assert_follows(result["a"], stats.truncnorm((0.1 - 2 / 3) * 3**0.5, np.inf, 2 / 3, 3**-0.5))
