"""What a release stored opens, resumes and grows.

In each store seed 0 is finished, and seed 1 stopped at a checkpoint.
"""

import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import daslice
from truths import assert_follows

pytestmark = pytest.mark.filterwarnings("ignore::daslice.DasliceWarning")
STORES = Path(__file__).parents[1] / "stores"


def resume_and_grow(store, study, tmp_path, **keys):
    """The traces of each level after going on, to more draws and one more seed."""
    folder = shutil.copytree(store, tmp_path / "copy" / store.name)
    cube = daslice.load(folder)
    assert cube["done"].values.tolist() == [[[True, False], [True, False]]]
    levels = cube["h"].values
    before = [daslice.load_traces(folder, h=h) for h in levels]
    grown = daslice.run(study, folder.parent, name=store.name, **keys)
    assert (grown["draws"] == keys["draws"]).all()
    assert not (folder / "damaged").exists()
    after = [daslice.load_traces(folder, h=h) for h in levels]
    for old, new in zip(before, after, strict=True):
        np.testing.assert_array_equal(old["x"][0], new["x"][0, :40])
    return dict(zip(levels, after, strict=True))


def assert_as_if_never_stopped(store, study, tmp_path, **keys):
    keys |= {"draws": 60, "seeds": 3, "progress": False}
    resumed = resume_and_grow(store, study, tmp_path, **keys)
    daslice.run(study, tmp_path / "fresh", name=store.name, **keys)
    for h, traces in resumed.items():
        fresh = daslice.load_traces(tmp_path / "fresh" / store.name, h=h)
        np.testing.assert_allclose(traces["x"], fresh["x"], atol=1e-9)


def test_a_built_in_study(tmp_path, client):
    keys = {"h": [0.125], "burn_in": 10, "params": {"dim": 4}, "client": client}
    assert_as_if_never_stopped(STORES / "format-1-built-in/inverse", "inverse", tmp_path, **keys)


def test_a_problem_made_of_closures(tmp_path, client):
    store = STORES / "format-1-closures" / f"python-3.{sys.version_info.minor}"
    if not store.exists():
        pytest.skip("a fingerprint covers bytecode, and no store is from this version of Python")
    module = runpy.run_path(str(store.parent / "closures.py"), run_name="__main__")
    assert_as_if_never_stopped(store, module["build"](), tmp_path, client=client, **module["KEYS"])


def test_a_checkpoint_in_the_middle_of_an_adaptive_burn_in(tmp_path, client):
    """What burn-in learns may improve, so these chains are judged by the Gaussian's true mean."""
    folder, keys = STORES / "format-1-adapt", {"draws": 2000, "seeds": 3, "client": client}
    resumed = resume_and_grow(folder / "study", folder / "study.toml", tmp_path, **keys)
    truth = np.linalg.solve([[9, -8], [-8, 17]], [4, 0])
    for traces in resumed.values():
        table = daslice.estimate(traces[["x"]].sel(chain=[0, 1]))
        assert (table["n_eff"] > 1500).all()
        assert (abs(table["mean"] - truth) < 4.5 * table["mcse"]).all()


def test_a_sweep_under_named_priors_that_was_killed_while_it_adapted(tmp_path, client):
    fixture = STORES / "format-1-named"
    folder = shutil.copytree(fixture / "study", tmp_path / "study")
    assert daslice.load(folder)["done"].values.tolist() == [[[True, False], [True, False]]]
    before = {h: daslice.load_traces(folder, h=h) for h in (0.25, 0.0)}
    assert daslice.run(fixture / "study.toml", tmp_path, draws=2000, client=client)["done"].all()
    assert not (folder / "damaged").exists()
    for h, old in before.items():
        new = daslice.load_traces(folder, h=h)
        for name in ("rate", "shift"):
            np.testing.assert_array_equal(old[name][0], new[name][0, :40])
        assert_follows(new["rate"], stats.gamma(3, scale=0.5))
        assert_follows(new["shift"][:, :, 1], stats.norm(0.5, 0.5**0.5))


def test_format_2_opens_whole_resumes_and_grows(tmp_path, client):
    """It has an axis, a statistic and each kind of method. Seed 1 stopped at checkpoints."""
    shutil.unpack_archive(STORES / "format-2.zip", tmp_path)
    folder, study = tmp_path / "results" / "study", tmp_path / "study.toml"
    stored = daslice.load(folder)
    xr.testing.assert_equal(stored, xr.open_zarr(folder / "summary.zarr").load())
    assert stored["top"].sel(seed=0).notnull().all()
    assert not stored["done"].sel(seed=1).any()
    before = daslice.load_traces(folder, "mine", noise="wide")
    keys = {"draws": 80, "over": {"noise": {"new": 0.5}}, "client": client}
    grown, fresh = (daslice.run(study, out, **keys) for out in (folder.parent, tmp_path / "fresh"))
    assert (grown["draws"] == 80).all()
    assert not (folder / "damaged").exists()
    after = daslice.load_traces(folder, "mine", noise="wide")
    np.testing.assert_array_equal(after["x"][0, :40], before["x"][0])
    chains = {"sampler": ["elliptical", "mine", "whole"]}
    np.testing.assert_allclose(grown["mean"].sel(chains), fresh["mean"].sel(chains), atol=1e-9)
