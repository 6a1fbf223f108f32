"""Evaluations count the same whoever paid for them."""

import json
import math
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import daslice
from truths import Counted, assert_follows, assert_share, infer

PRIOR = daslice.Gaussian([0, 0], 4)
STAGES = Path(__file__).parents[1] / "stores" / "inference-1-stages"


def banana(x):
    return -(x[0] ** 2) / 2 - 2 * (x[1] - x[0] ** 2 / 2) ** 2


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("known")
    return infer(banana, PRIOR, out=folder), folder


def first_coordinate():
    grid = np.linspace(-6, 6, 2001)
    x = (grid[1:] + grid[:-1]) / 2
    masses = stats.norm.pdf(x, 0, 0.8**0.5) * stats.norm.pdf(x**2 / 2, 0, 4.25**0.5)
    return stats.rv_histogram((masses, grid), density=False)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_finished_run_of_the_same_posterior_saves_two_thirds_of_the_learning(finished, seed):
    first, folder = finished
    result = infer(banana, PRIOR, known=folder, seed=seed)
    assert result.attrs["learning_exact_evals"] <= first.attrs["learning_exact_evals"] / 3
    assert_follows(result["x"][..., 0], first_coordinate())
    assert not np.isin(result["x"][:, 10:], first["x"]).any()


def test_a_tolerance_is_still_measured_on_fresh_calls(finished):
    result = infer(counted := Counted(banana), PRIOR, known=finished[1], tolerance=0.05, seed=2)
    assert result.attrs["draws_from"] == "surrogate"
    checked_by = int(result.attrs["method"].split("checked by ")[1].split()[0])
    assert 12 <= checked_by < len(counted.arguments) < finished[0].attrs["learning_exact_evals"] / 2


def test_the_search_is_not_taken_over_from_another_prior(tmp_path):
    def two_modes(p):
        return -50 * (abs(p["a"]) - 3) ** 2

    infer(two_modes, {"a": (0, 5)}, n_eff=100, out=tmp_path)
    assert_share(infer(two_modes, {"a": (-5, 5)}, known=tmp_path, n_eff=300)["a"] < 0, 0.5)


def test_nor_from_a_model_that_had_a_wall_where_this_one_has_a_mode(tmp_path):
    def two_modes(p):
        return -50 * (abs(p["a"]) - 3) ** 2

    prior = {"a": (-5, 5)}
    infer(lambda p: two_modes(p) if p["a"] > 0 else -math.inf, prior, n_eff=100, out=tmp_path)
    assert_share(infer(two_modes, prior, known=tmp_path, n_eff=300)["a"] < 0, 0.5)


def test_a_large_table_costs_no_more_calls_than_none(finished):
    points = np.random.default_rng(0).normal(size=(100_000, 2)) * 2
    result = infer(banana, PRIOR, known={"x": points, "log_likelihood": banana(points.T).round(3)})
    assert result.attrs["learning_exact_evals"] < finished[0].attrs["learning_exact_evals"]
    np.testing.assert_allclose(result["log_likelihood"], banana(result["x"].values.T).T, atol=1e-9)
    assert_follows(result["x"][..., 0], first_coordinate())


def test_a_killed_run_of_format_1_gains_from_its_journal(tmp_path):
    circle = runpy.run_path(str(STAGES / "models.py"), run_name="__main__")["CIRCLE"]
    folder = shutil.copytree(STAGES / "killed-sampling", tmp_path / "run")
    resumed, fresh = infer(**circle, out=folder), infer(**circle)
    assert resumed.attrs["learning_exact_evals"] - 406 < fresh.attrs["learning_exact_evals"] - 40


def test_a_folder_whose_manifest_is_lost_still_gives_its_evaluations(finished, tmp_path):
    (tmp_path / "evaluations.bin").write_bytes((finished[1] / "evaluations.bin").read_bytes())
    (tmp_path / "inference.json").write_bytes(b"")
    with pytest.raises(daslice.DasliceError, match="give this folder as known="):
        infer(banana, PRIOR, out=tmp_path)
    result = infer(banana, PRIOR, known=tmp_path, seed=2)
    assert result.attrs["learning_exact_evals"] < finished[0].attrs["learning_exact_evals"]
    assert len(json.loads(result.attrs["optima"])) == 1


def test_a_constant_likelihood_costs_no_long_search():
    result = infer(lambda p: 0.0, dict.fromkeys("abcd", stats.norm()))
    assert result.attrs["learning_exact_evals"] < 700
    assert_follows(result["a"], stats.norm())
