"""Inferences that a release stored open whole, keep what was paid for, and go on."""

import math
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import daslice
from daslice.workflows.inference.journal import read_records
from daslice.workflows.inference.migrations import residuals_to_outputs
from truths import assert_follows, infer

STAGES = Path(__file__).parents[1] / "stores" / "inference-1-stages"
MODELS = runpy.run_path(str(STAGES / "models.py"), run_name="__main__")


def first_draws(grown, stored):
    assert np.isfinite(grown["log_likelihood"]).all()
    return grown.sel(draw=stored["draw"]).drop_vars("log_likelihood")


def go_on(stage, model, stored_calls, tmp_path):
    folder = shutil.copytree(STAGES / stage, tmp_path / stage)
    journal = (folder / "evaluations.bin").read_bytes()
    stored = daslice.load(folder) if (folder / "draws.zarr").exists() else None
    given, calls = dict(MODELS[model]), []
    exact, matrix = given.pop("log_likelihood"), MODELS["SUMS" if model == "WIDE" else "DESIGN"]

    def counted(p):
        calls.append(p)
        return matrix @ p["x"] if "approx" in given else exact(p)

    data = MODELS["DATA"][: len(matrix)]
    same = daslice.gaussian_noise(counted, data, 0.5) if "approx" in given else counted
    grown = infer(same, **given, n_eff=1000, out=folder)
    assert (folder / "evaluations.bin").read_bytes().startswith(journal)
    assert grown.attrs["total_exact_evals"] == stored_calls + len(calls)
    assert daslice.estimate(grown)["n_eff"].min() >= 1000
    xr.testing.assert_equal(daslice.load(folder), grown)
    if stored is not None:
        assert stored.attrs["total_exact_evals"] == stored_calls
        xr.testing.assert_allclose(first_draws(grown, stored), stored, rtol=1e-6)
    return grown


@pytest.mark.parametrize(
    ("stage", "calls"), [("finished", 384), ("killed-learning", 202), ("killed-sampling", 406)]
)
def test_a_run_goes_on_from_any_stage(stage, calls, tmp_path):
    grown = go_on(stage, "CIRCLE", calls, tmp_path)
    assert_follows(grown["rate"], stats.gamma(3, scale=0.5))
    assert_follows((grown["phase"] - 3 + math.pi) % math.tau - math.pi, stats.vonmises(5))
    np.testing.assert_allclose(grown["twice"], 2 * grown["rate"])


@pytest.mark.parametrize(
    ("stage", "model", "matrix", "calls"),
    [("approx", "LINE", "DESIGN", 455), ("subchains", "WIDE", "SUMS", 776)],
)
def test_a_run_with_an_approximation_goes_on(stage, model, matrix, calls, tmp_path):
    grown, matrix = go_on(stage, model, calls, tmp_path), MODELS[matrix]
    draws = grown["x"].values
    noise = stats.norm(draws @ matrix.T, 0.5)
    exact = noise.logpdf(MODELS["DATA"][: len(matrix)]).sum(axis=2)
    np.testing.assert_allclose(grown["log_likelihood"], exact)
    cov = np.linalg.inv(np.eye(matrix.shape[1]) + 4 * matrix.T @ matrix)
    mean = cov @ (4 * matrix.T @ MODELS["DATA"][: len(matrix)])
    for row in matrix[:2]:
        assert_follows(draws @ row, stats.norm(row @ mean, math.sqrt(row @ cov @ row)))


def test_a_finished_run_returns_its_stored_answer(tmp_path):
    folder = shutil.copytree(STAGES / "finished", tmp_path / "finished")
    stored = daslice.load(folder)
    result = infer(**MODELS["CIRCLE"], n_eff=100, out=folder)
    xr.testing.assert_allclose(result.drop_vars("log_likelihood"), stored)
    assert result.attrs["total_exact_evals"] <= 384 + 14


def test_stored_residuals_become_outputs():
    records = read_records(STAGES / "approx" / "evaluations.bin", 2)
    solves = np.flatnonzero(records.has_residuals)
    assert len(solves) == 71
    to_outputs = residuals_to_outputs(MODELS["LINE"]["log_likelihood"])
    outputs = [to_outputs(records.places[k]).numbers() for k in solves]
    np.testing.assert_allclose(outputs, records.rows[solves] @ MODELS["DESIGN"].T, atol=1e-12)


@pytest.mark.parametrize(("stage", "calls"), [("killed-learning", 202), ("killed-sampling", 406)])
def test_load_says_how_far_a_killed_run_got(stage, calls):
    with pytest.raises(daslice.DasliceError, match=f"no draws yet. It has made {calls} calls"):
        daslice.load(STAGES / stage)


def test_format_1_opens_resumes_and_grows(tmp_path):
    fixture = Path(__file__).parents[1] / "stores" / "inference-1"
    given = runpy.run_path(str(fixture / "model.py"), run_name="__main__")
    folder = shutil.copytree(fixture / "run", tmp_path / "copy")
    stored = daslice.load(folder)
    grown = infer(given["log_likelihood"], given["PRIOR"], n_eff=1000, out=folder)
    xr.testing.assert_allclose(first_draws(grown, stored), stored, rtol=1e-6)
    assert grown.attrs["total_exact_evals"] < 2500
    assert_follows(grown["rate"], stats.gamma(3, scale=0.5))
    assert_follows(grown["shift"][:, :, 1], stats.norm(0.5, 0.5**0.5))
