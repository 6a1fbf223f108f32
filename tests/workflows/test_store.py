import errno
import json
import os
import shutil
import warnings
from pathlib import Path

import arviz
import fsspec
import numpy as np
import pytest
import xarray as xr

import daslice
from daslice.workflows.store.folder import Store
from studies import assert_identical, file_stamps

pytestmark = pytest.mark.filterwarnings("ignore::daslice.DasliceWarning")
FORMAT_1 = Path(__file__).parents[1] / "stores" / "format-1"
CELL = "cells/elliptical_h0.5_seed0_n600.zarr"


def test_the_cube(run):
    folder = run(draws=4000)
    cube = daslice.load(folder)
    with warnings.catch_warnings(action="error"):
        xr.testing.assert_identical(xr.open_zarr(folder / "summary.zarr").load(), cube)
    assert cube["mean"].sizes == {"sampler": 1, "h": 2, "seed": 2}
    assert (abs(cube["mean"] - 0.5) < 4.5 * cube["mcse"]).all()
    assert all({"units", "long_name"} <= set(variable.attrs) for variable in cube.values())
    assert (cube["approx_evals"].sel(h=0) == 0).all()
    rate = cube["n_eff"] / cube["cpu_time"]
    np.testing.assert_allclose(cube["relative_efficiency"], rate / rate.sel(h=0))
    traces = daslice.load_traces(folder, sampler="elliptical", h=0.2 + 0.3)
    np.testing.assert_allclose(traces["f"].mean("draw"), cube["mean"].sel(h=0.5)[0])
    np.testing.assert_array_equal(traces["f"], traces["x"][:, :, 0])


@pytest.mark.parametrize("thin", [1, 4])
def test_arviz_reads_the_traces(run, thin):
    traces = daslice.load_traces(run(thin=thin), h=0.5)
    assert "f" in arviz.summary(traces).index
    assert arviz.ess(traces)["f"] > 100
    assert arviz.plot_trace(traces) is not None


def test_results_load_from_a_url(run):
    folder, url = run(), "memory://results/study"
    fsspec.filesystem("memory").put(f"{folder}/", "/results/study", recursive=True)
    xr.testing.assert_identical(daslice.load(url), daslice.load(folder))
    xr.testing.assert_identical(daslice.load_traces(url, h=0.5), daslice.load_traces(folder, h=0.5))


def test_results_load_from_an_archive_and_a_quoted_url(run, tmp_path):
    folder = run("mes données#2?")
    assert {path.name for path in tmp_path.iterdir()} == {"mes données#2?", "mon modèle"}
    archive = shutil.make_archive(tmp_path / "all", "zip", folder.parent, "study")
    plain = shutil.copytree(folder, tmp_path / "plain").as_uri()
    urls = [folder.as_uri(), f"simplecache::{plain}"]
    if tuple(map(int, fsspec.__version__.split(".")[:2])) >= (2026, 9):  # zarr finds nothing before
        urls.append(f"zip://study::{archive}")
    for url in urls:
        traces = daslice.load_traces(url, seeds=np.arange(2))
        xr.testing.assert_identical(traces, daslice.load_traces(folder))
    shutil.rmtree(folder / "cells")
    with pytest.raises(daslice.DasliceError, match="a summary alone"):
        daslice.load_traces(folder.as_uri())
    with pytest.raises(daslice.DasliceError, match="no-such-protocol"):
        daslice.load("no-such-protocol://x")


@pytest.mark.parametrize("harm", ["lose a chunk", "flip a bit", "cut the record"])
def test_a_damaged_cell_is_named_and_alone_recomputed(run, harm, capsys):
    folder = run()
    whole, chunk = shutil.copytree(folder, folder.with_name("copy")), folder / CELL / "f/c/0/0"
    if harm == "lose a chunk":
        chunk.unlink()
    elif harm == "flip a bit":
        chunk.write_bytes(bytes([chunk.read_bytes()[0] ^ 1]) + chunk.read_bytes()[1:])
    else:
        (folder / CELL / "zarr.json").write_text("{")
    with pytest.raises(
        daslice.DasliceError, match=r"seed0.* is (damaged|not finished)|seed 0 is not"
    ):
        daslice.load_traces(folder, h=0.5, seeds=[0])
    others = {p: t for p, t in file_stamps(folder / "cells").items() if CELL not in str(p)}
    run()
    assert f"{CELL} is damaged" in capsys.readouterr().err
    assert others.items() < file_stamps(folder / "cells").items()
    assert_identical(folder, whole)


def test_a_full_disk_harms_nothing_and_a_damaged_checkpoint_costs_one_chain(run, tmp_path, capsys):
    keys, writes = {"checkpoint_seconds": 0.001, "draws": 3000}, iter(range(100))

    def fill_up(descriptor):
        if next(writes) > 20:
            raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("os.fsync", fill_up)
        with pytest.raises(daslice.DasliceError, match="disk is full"):
            run(**keys)
    next((tmp_path / "out").glob("study/checkpoints/*/0.npz")).write_bytes(b"PK")
    assert_identical(run(draws=3000), run("clean", draws=3000))
    assert capsys.readouterr().err.count("is damaged") == 1


def test_a_cell_is_on_disk_before_its_checkpoints_go(run, monkeypatch):
    synced, discard, checked = set(), Store.discard, []

    def check_and_discard(store, folder):
        if folder.parent == store.checkpoints and folder.exists():
            (cell,) = store.cells.glob(f"{folder.name}_*")
            checked.append({p.stat().st_ino for p in [store.cells, *cell.rglob("*")]} <= synced)
        discard(store, folder)

    monkeypatch.setattr("os.fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    monkeypatch.setattr(Store, "discard", check_and_discard)
    run(checkpoint_seconds=0.001, seeds=1, h=[])
    assert checked == [True]


def test_a_second_driver_is_refused(run):
    with Store(run()).locked(), pytest.raises(daslice.DasliceError, match="another daslice run"):
        run()


def test_a_newer_format_is_refused_by_name(run):
    manifest = run() / "study.json"
    manifest.write_text(json.dumps({"format_version": 3}))
    for action in (run, lambda: daslice.load(manifest.parent)):
        with pytest.raises(daslice.DasliceError, match=r"format 3, and .* up to format 2"):
            action()


def test_unlike_machines_are_warned_of(run, monkeypatch):
    from daslice.workflows.store import stored_chain

    run(h=[])
    summarise = stored_chain.summarise
    monkeypatch.setattr(stored_chain, "summarise", lambda *a: summarise(*a) | {"cpu_model": "Z80"})
    with pytest.warns(
        daslice.DasliceWarning, match=r"unlike machines .*Z80.*elliptical at h = 0.5\."
    ):
        daslice.load(run())


def test_format_1_opens_whole_and_goes_on(tmp_path, client):
    """The store has a finished cell for each level, and a second seed stopped at a checkpoint."""
    folder = shutil.copytree(FORMAT_1, tmp_path / "copy") / "study"
    cube = daslice.load(folder)
    stored = xr.open_zarr(folder / "summary.zarr").load().set_coords(["error", "cpu_model"])
    xr.testing.assert_equal(cube.drop_vars(set(cube.variables) - set(stored.variables)), stored)
    assert cube["done"].values.tolist() == [[[True, False], [True, False]]]
    traces = daslice.load_traces(folder, h=0.5)
    assert traces["f"].mean() == pytest.approx(cube["mean"].sel(h=0.5, seed=0).item())
    for out in ("copy", "fresh"):
        daslice.run(FORMAT_1 / "study.toml", tmp_path / out, client=client, draws=60)
    resumed, fresh = (
        daslice.load_traces(tmp_path / out / "study", h=0.5) for out in ("copy", "fresh")
    )
    np.testing.assert_allclose(resumed["x"], fresh["x"], atol=1e-9)
