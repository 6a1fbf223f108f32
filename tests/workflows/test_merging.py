"""`daslice.merge`, and cells that were copied by hand."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import daslice
from daslice._cli import app
from own_samplers import KEYS, REPRODUCIBLE, build, top
from studies import file_stamps

pytestmark = pytest.mark.filterwarnings("ignore::daslice.DasliceWarning")


@pytest.fixture
def sweep(tmp_path, client):
    def run(out, model=build, **keys):
        daslice.run(model, tmp_path / out, client=client, progress=False, **KEYS | keys)
        return tmp_path / out / keys.get("name", "study")

    return run


def test_parts_merge_into_what_one_run_gives_and_go_on(sweep, tmp_path):
    common = {"over": {"noise": [1, 2]}, "statistics": {"top": top}}
    parts = [
        sweep("a", seeds=[0], **common),
        sweep("b", seeds=[1], **common | {"over": {"noise": [1.0]}}),
        sweep("c", seeds=[1], **common | {"over": {"noise": [2]}}),
    ]
    before, out = file_stamps(tmp_path / "a"), tmp_path / "all" / "study"
    merged, whole = daslice.merge(parts, out, figures=False), daslice.load(sweep("one", **common))
    names = [*REPRODUCIBLE, "r_hat", "top"]
    xr.testing.assert_equal(merged[names], whole[names])
    xr.testing.assert_equal(daslice.load(out), merged)
    assert file_stamps(tmp_path / "a") == before
    assert "8 of 8 cells done" in CliRunner().invoke(app, ["status", str(out)]).output
    longer = [daslice.load(sweep(name, draws=300, **common)) for name in ("all", "one")]
    xr.testing.assert_equal(*(cube[names] for cube in longer))


def test_the_longest_of_a_repeated_cell_is_kept(sweep, tmp_path):
    short, long = sweep("a", h=[]), sweep("a", h=[], name="other", seeds=[1, 2], draws=300)
    arguments = ["merge", str(long), "--out", str(short), "--no-figures"]
    assert "1 cells have other draws" in CliRunner().invoke(app, arguments).output
    assert daslice.load(short)["draws"].values.ravel().tolist() == [200, 300, 300]
    assert len(list((short / "cells").iterdir())) == 3


def test_another_model_is_refused_by_its_difference(sweep, tmp_path):
    keys = {"h": [], "seeds": 1}
    one, other = (sweep(name, params={"noise": k}, **keys) for name, k in (("a", 1), ("b", 2)))
    with pytest.raises(daslice.DasliceError, match=r"params\.noise: was 1, is now 2"):
        daslice.merge([one, other], tmp_path / "out")
    with pytest.raises(daslice.DasliceError, match="not the results folder of a study"):
        daslice.merge([one, tmp_path / "a"], tmp_path / "out")
    with pytest.raises(daslice.DasliceError, match=r"own folder\. It holds the studies study"):
        daslice.merge([one], tmp_path / "b")
    with pytest.raises(daslice.DasliceError, match="must be a list"):
        daslice.merge(one, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("difference", ["params", "a file that is not tracked"])
def test_a_foreign_cell_is_noticed_and_computed_anew(sweep, tmp_path, difference, capsys):
    noise = tmp_path / "noise.txt"

    def model(factor=1.0):
        return build(factor * float(noise.read_text()))

    keys = {"model": model, "h": [], "seeds": 1}
    noise.write_text("2" if difference != "params" else "1")
    other = sweep("b", **keys, params={"factor": 2.0} if difference == "params" else {})
    noise.write_text("1")
    own = sweep("a", **keys)
    right = daslice.load(own)
    shutil.copytree(other / "cells", own / "cells", dirs_exist_ok=True)
    with pytest.warns(daslice.DasliceWarning, match="was computed for another model"):
        assert not daslice.load(own)["done"].any()
    xr.testing.assert_equal(daslice.load(sweep("a", **keys))["mean"], right["mean"])
    assert "another model" in capsys.readouterr().err


def test_a_released_study_merges_with_a_new_one(tmp_path, client):
    released = Path(__file__).parents[1] / "stores" / "format-1"
    keys = {"client": client, "seeds": [2], "figures": False}
    new = daslice.run(released / "study.toml", tmp_path / "new", **keys)
    old = daslice.load(released / "study")
    cube = daslice.merge(
        [released / "study", tmp_path / "new/study"], tmp_path / "x", figures=False
    )
    np.testing.assert_array_equal(cube["mean"], xr.concat([old["mean"], new["mean"]], "seed"))
    assert cube["done"].sum() == 4
