"""A stored run's model is judged by its values."""

import json
import math
import shutil

import numpy as np
import pytest
from scipy import stats

import daslice
from truths import Counted, infer

PRIOR = {"a": stats.norm(), "b": stats.norm()}


def bounded(p):
    return -(p["a"] ** 2) - p["b"] ** 2 if p["a"] > -1.5 else -math.inf


def run(function, folder, **options):
    return infer(function, PRIOR, {"a": 0.0, "b": 0.5}, n_eff=100, out=folder, **options)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    run(bounded, folder := tmp_path_factory.mktemp("stored"))
    return folder


@pytest.fixture
def folder(stored, tmp_path):
    return shutil.copytree(stored, tmp_path / "copy")


def test_the_draws_are_stored_however_rarely_the_state_is(tmp_path, monkeypatch):
    monkeypatch.setattr("daslice.workflows.inference.stored_run._QUICK", 0.0)
    monkeypatch.setattr("daslice.workflows.inference.stored_run._MOST_SHARE", 1e-9)
    assert run(bounded, tmp_path).equals(daslice.load(tmp_path))


def test_other_code_with_the_same_values_is_checked_once(folder):
    first = daslice.load(folder)
    assert run(counted := Counted(bounded), folder).equals(first)
    assert 1 < len(counted.arguments) <= 12
    run(counted := Counted(bounded), folder)
    assert len(counted.arguments) == 1


def test_other_rounding_and_another_approximation_are_accepted(folder):
    first, manifest = daslice.load(folder), json.loads((folder / "inference.json").read_text())
    manifest["starts"][0] += 1e-9
    manifest["prior"]["a"][1] += 1e-8
    (folder / "inference.json").write_text(json.dumps(manifest))
    again = run(lambda p: bounded(p) * (1 + 1e-13), folder, approx=lambda p: -(p["a"] ** 2))
    assert again.sel(draw=first["draw"]).equals(first)


@pytest.mark.parametrize(
    "changed",
    [
        lambda p: 1.001 * bounded(p),
        lambda p: -(p["a"] ** 2) - p["b"] ** 2,
        lambda p: bounded(p) if p["b"] < 1.2 else -math.inf,
        lambda p: max(bounded(p), -2) if p["a"] > -1.5 else -math.inf,
    ],
    ids=["scaled", "a bound less", "a bound more", "other tails"],
)
def test_other_values_are_refused_and_nothing_changes(folder, changed):
    def files():
        return {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}

    before = files()
    with pytest.raises(daslice.DasliceError, match="the log-likelihood at a ="):
        run(changed, folder)
    assert files() == before


@pytest.mark.parametrize("sd", [0.5, 0.05])
def test_a_noisy_likelihood_is_named(sd):
    generator = np.random.default_rng(0)

    def noisy(p):
        return -0.5 * p["a"] ** 2 + sd * generator.standard_normal()

    with pytest.warns(daslice.DasliceWarning) as caught:
        daslice.infer(noisy, {"a": (-10, 10)}, n_eff=100, search="local", seed=1, progress=False)
    assert any("is noisy: at the same point" in str(one.message) for one in caught)


def test_a_solvers_rounding_is_not_noise():
    generator = np.random.default_rng(0)
    rounded = Counted(lambda p: -0.5 * p["a"] ** 2 + 1e-9 * generator.standard_normal())
    infer(rounded, {"a": (-10, 10)}, n_eff=100, search="local")
    assert len(rounded.arguments) == len({p["a"] for p in rounded.arguments}) + 1
