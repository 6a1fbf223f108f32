"""The efficiency in the paper's cost model, beside the measured one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import daslice
from daslice.figures import efficiency
from daslice.figures.tables import WHY_COSTS_DIFFER, best_levels, results_table

pytestmark = pytest.mark.filterwarnings("ignore::daslice.DasliceWarning")
RELEASED = Path(__file__).parents[1] / "stores" / "format-1-built-in" / "inverse"
KEYS = {"h": [0.125], "burn_in": 10, "draws": 200, "seeds": 2, "params": {"dim": 4}}


def test_a_released_store_gains_the_papers_costs_and_keeps_them(tmp_path, client):
    folder = shutil.copytree(RELEASED, tmp_path / "inverse")
    assert results_table(daslice.load(folder)).headings[-1] == "rel. efficiency"
    daslice.run("inverse", tmp_path, client=client, **KEYS)
    manifest = json.loads((folder / "study.json").read_text())
    assert min(manifest["numpy_costs"].values()) > 0
    costs = dict(zip(manifest["numpy_costs"], [10.0, 1.0], strict=True))
    (folder / "study.json").write_text(json.dumps(manifest | {"numpy_costs": costs}))

    cube = daslice.run("inverse", tmp_path, client=client, **KEYS)
    plain, delayed = (cube.isel(sampler=0, h=k) for k in (0, 1))
    costs = 10 * plain["exact_evals"], 10 * delayed["exact_evals"] + delayed["approx_evals"]
    rates = plain["n_eff"] / costs[0], delayed["n_eff"] / costs[1]
    np.testing.assert_allclose(delayed["paper_efficiency"], rates[1] / rates[0])

    pooled = float(rates[1].sum() / rates[0].sum())
    table, figure = results_table(cube), efficiency.draw(cube, None)
    assert table.headings[-2:] == ["efficiency, measured", "efficiency, paper's costs"]
    assert float(table.rows[1][-1].split()[0]) == pytest.approx(pooled, rel=0.05)
    assert figure.axes[3].lines[-1].get_ydata() == pytest.approx([pooled])
    assert figure.axes[0].lines[-1].get_ydata() == pytest.approx([float(costs[1].mean())])
    assert WHY_COSTS_DIFFER in best_levels(cube)
    assert WHY_COSTS_DIFFER in figure.get_supxlabel()


def test_new_levels_are_timed_and_uncounted_costs_are_not_guessed(tmp_path, client):
    daslice.run("inverse", tmp_path, client=client, **KEYS)
    methods = {"nested": {"sampler": "elliptical", "coarser": [0.25]}}
    grown = KEYS | {"h": [0.0625], "samplers": ["elliptical", "nested"], "methods": methods}
    cube = daslice.run("inverse", tmp_path, client=client, **grown)
    assert (cube["paper_time"].sel(sampler="elliptical") > 0).all()
    assert cube["paper_time"].sel(sampler="nested").isnull().all()


def test_the_numpy_engine_needs_no_model_of_its_costs(tmp_path, client):
    cube = daslice.run("inverse", tmp_path, client=client, engine="numpy", **KEYS)
    assert "paper_efficiency" not in cube
    assert WHY_COSTS_DIFFER not in best_levels(cube)
