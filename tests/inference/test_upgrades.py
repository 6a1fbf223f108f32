"""A folder outlives its code: only its cached state is lost, which costs little."""

import json
import math
import runpy
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import daslice
from daslice.kernels.inference import cache
from daslice.workflows.inference import stored_run
from daslice.workflows.inference.journal import read_records
from truths import ROUND_AND_AUDIT, Counted, assert_follows, infer

STORES = Path(__file__).parents[1] / "stores"
MODELS = runpy.run_path(str(STORES / "inference-2" / "models.py"), run_name="__main__")
RUNS, CHECKS = MODELS["RUNS"], 12


def unpacked(name, tmp_path, version=2):
    shutil.unpack_archive(STORES / f"inference-{version}" / f"{name}.zip", tmp_path / name)
    return tmp_path / name


def calls_in(folder):
    parameters = json.loads((folder / "inference.json").read_text())["parameters"]
    return len(read_records(folder / "evaluations.bin", len(parameters)).rows)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=daslice.DasliceWarning):
        return function(*arguments, **options)


def assert_circle_is_right(result):
    assert_follows(result["rate"], stats.gamma(3, scale=0.5))
    assert_follows((result["phase"] - 3 + math.pi) % math.tau - math.pi, stats.vonmises(5))
    np.testing.assert_allclose(result["twice"], 4 * result["half"])


@pytest.mark.parametrize(
    ("version", "name"),
    [
        (2, "exact"),
        (2, "tolerance"),
        (2, "budget"),
        (2, "subchains"),
        (3, "exact"),
        (3, "tolerance"),
    ],
)
def test_a_finished_run_returns_its_stored_answer(version, name, tmp_path):
    folder = unpacked(name, tmp_path, version)
    stored, before = quietly(daslice.load, folder), calls_in(folder)
    for most in (CHECKS, CHECKS + 1):
        result = quietly(daslice.infer, **RUNS[name], out=folder)
        xr.testing.assert_allclose(result, stored)
        assert result.attrs["total_exact_evals"] == calls_in(folder) <= before + most
        for key in ("warnings", "optima", "method", "draws_from", "log_evidence"):
            assert result.attrs[key] == stored.attrs[key]


@pytest.mark.parametrize(
    ("version", "step"), [(2, "search"), (2, "fit"), (2, "check"), (2, "sample"), (3, "sample")]
)
def test_a_killed_run_pays_one_round_and_one_audit_beyond_what_was_left(version, step, tmp_path):
    """Left alone, that of format 2 made 497 calls before its first draw."""
    folder = unpacked(f"killed-{step}", tmp_path, version)
    before, journal = calls_in(folder), (folder / "evaluations.bin").read_bytes()
    stored = quietly(daslice.load, folder) if step == "sample" else None
    result = infer(**RUNS["exact"] | {"n_eff": 1000}, out=folder)
    assert (folder / "evaluations.bin").read_bytes().startswith(journal)
    assert result.attrs["learning_exact_evals"] <= max(before, 497) + ROUND_AND_AUDIT
    assert len(json.loads(result.attrs["optima"])) == 1
    assert_circle_is_right(result)
    if stored is not None:
        xr.testing.assert_allclose(result.sel(draw=stored["draw"]), stored)


def test_a_killed_run_keeps_the_draws_that_only_its_state_had(tmp_path):
    folder = unpacked("killed-sample", tmp_path)
    stored = quietly(daslice.load, folder)
    shutil.rmtree(folder / "draws.zarr")
    manifest = json.loads((folder / "inference.json").read_text())
    del manifest["draws_have_state"]
    (folder / "inference.json").write_text(json.dumps(manifest | {"draws_stand": False}))
    result = infer(**RUNS["exact"], out=folder)
    xr.testing.assert_allclose(result.sel(draw=stored["draw"]), stored)


@pytest.mark.parametrize(("version", "name"), [(2, "exact"), (2, "subchains"), (3, "exact")])
def test_an_extended_run_keeps_its_draws_and_its_optima(version, name, tmp_path):
    folder = unpacked(name, tmp_path, version)
    stored, before = daslice.load(folder), calls_in(folder)
    result = infer(**RUNS[name] | {"n_eff": 1000}, out=folder, level_speeds=(16.0,))
    xr.testing.assert_allclose(result.sel(draw=stored["draw"]), stored)
    assert result.attrs["learning_exact_evals"] <= before + ROUND_AND_AUDIT
    old, new = (json.loads(one.attrs["optima"])[0] for one in (stored, result))
    assert new["point"] == pytest.approx(old["point"])
    assert new["climbs"] == old["climbs"]
    assert json.loads((folder / "inference.json").read_text())["format_version"] == 3
    xr.testing.assert_equal(daslice.load(folder), result)
    if name == "exact":
        assert_circle_is_right(result)


@pytest.mark.parametrize("name", ["tolerance", "budget"])
def test_a_surrogates_run_goes_on_to_exact_draws(name, tmp_path):
    folder = unpacked(name, tmp_path)
    result = infer(**MODELS["LINE"], out=folder)
    assert result.attrs["learning_exact_evals"] <= 150 + 2 * ROUND_AND_AUDIT
    cov = np.linalg.inv(np.eye(2) + 4 * MODELS["DESIGN"].T @ MODELS["DESIGN"])
    mean = 4 * cov @ MODELS["DESIGN"].T @ MODELS["DATA"]
    assert_follows(result["x"][..., 1], stats.norm(mean[1], cov[1, 1] ** 0.5))


def test_a_run_with_a_constant_among_its_parameters_goes_on(tmp_path):
    result = infer(**MODELS["FIXED"], out=unpacked("constant", tmp_path))
    assert_follows(result["a"], stats.norm(1, 0.25))
    assert (result["sd"] == 0.25).all()


def test_a_budget_too_small_to_add_anything_leaves_the_stored_draws(tmp_path):
    folder = unpacked("exact", tmp_path)
    stored = daslice.load(folder)
    with pytest.warns(daslice.DasliceWarning, match="Nothing was added"):
        result = daslice.infer(**RUNS["exact"] | {"n_eff": 1000}, max_evals=881, out=folder)
    xr.testing.assert_allclose(result, stored)
    xr.testing.assert_equal(daslice.load(folder), stored)


def test_a_state_of_other_source_is_not_used_and_nothing_is_lost(tmp_path, monkeypatch):
    stop = infer(**MODELS["CIRCLE"], n_eff=100).attrs["learning_exact_evals"] + 700

    def interrupted(p):
        if len(counted.arguments) == stop:
            raise KeyboardInterrupt
        return MODELS["on_a_circle"](p)

    monkeypatch.setattr(stored_run, "_QUICK", math.inf)
    run = MODELS["CIRCLE"] | {"log_likelihood": (counted := Counted(interrupted)), "out": tmp_path}
    with pytest.raises(KeyboardInterrupt) as caught:
        infer(**run)
    first = caught.value.draws
    shutil.rmtree(tmp_path / "draws.zarr")  # as after a kill
    monkeypatch.setattr(cache, "version", lambda: "another")
    result = infer(**run)
    assert result.sel(draw=first["draw"]).equals(first)
    assert stop - 1 <= result.attrs["learning_exact_evals"] <= stop + ROUND_AND_AUDIT
    assert_circle_is_right(result)


TIMES = np.linspace(0, 4, 9)
DATA = np.array([10.3, 7.6, 6.2, 4.5, 3.9, 2.7, 2.3, 1.6, 1.5])


def test_a_nuisance_parameter_may_be_named_later(tmp_path):
    def run(n_eff, **nuisance):
        likelihood = daslice.gaussian_noise(
            lambda p: p["amount"] * np.exp(-p["rate"] * TIMES), DATA, lambda p: p["sd"], **nuisance
        )
        prior = {"amount": (0, 20), "rate": (0, 2), "sd": stats.loguniform(0.01, 10)}
        return infer(likelihood, prior, n_eff=n_eff, search="local", out=tmp_path)

    first, longer = run(200), run(500, nuisance=["sd"])
    assert longer.sel(draw=first["draw"]).equals(first)
    assert daslice.estimate(longer)["n_eff"].min() >= 500


def test_an_approximation_may_come_and_go(tmp_path):
    run = MODELS["CIRCLE"] | {"n_eff": 100, "out": tmp_path}
    first = infer(**run)
    for approx in (lambda p: 0.9 * MODELS["on_a_circle"](p)[0], None):
        before = calls_in(tmp_path)
        assert infer(**run, approx=approx).equals(first)
        assert calls_in(tmp_path) <= before + CHECKS


def test_draws_without_their_journal_pass_for_no_model(tmp_path):
    folder = unpacked("exact", tmp_path)
    (folder / "evaluations.bin").write_bytes(b"")
    with pytest.raises(daslice.DasliceError, match=r"evaluations\.bin is lost or empty"):
        infer(**RUNS["exact"], out=folder)
    assert daslice.load(folder).sizes["draw"] > 50
