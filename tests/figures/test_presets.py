"""The quick scale may change. The paper's scale, and what identifies a store, may not."""

import os

import numpy as np
import pytest

import daslice
from daslice.figures import efficiency
from daslice.study.problems import stand_in
from daslice.study.study_file import read_studies
from daslice.workflows.results.concerns import concerns

DATA = os.environ.get("DASLICE_CITY_TYPES")


def test_the_paper_scale_has_the_papers_grid():
    studies = [part.study for part in read_studies("paper", "paper", None, {})]
    assert [(s.h, s.seeds, s.draws, s.burn_in) for s in studies] == [
        ([1.0], 1, 1_000_000, 100_000),
        ([2.0**-k for k in range(2, 11)], 1, 2_500_000, 100_000),
        ([k / 100 for k in range(5, 100, 10)], 1, 500_000, 10_000),
    ]


def test_the_quick_scale_goes_on_from_released_stores():
    quick, paper = (read_studies("paper", scale, None, {}) for scale in ("quick", "paper"))
    assert [(p.study.burn_in, p.study.width, p.study.h_ref, p.study.seeds) for p in quick] == [
        (10_000, 3.0, 0.0, 3),
        (5_000, 1.0, 2.0**-11, 3),
        (300, 0.1, 0.0, 3),
    ]
    for few, all_levels in zip(quick, paper, strict=True):
        assert set(few.study.h) <= set(all_levels.study.h)
        assert few.study.params == all_levels.study.params


def test_figure_4_is_the_papers_curve_beside_the_corrected_one(tmp_path, client):
    with pytest.warns(daslice.DasliceWarning):
        keys = {"draws": 100, "seeds": 1, "figures": False}
        cube = daslice.run("logistic", tmp_path, client=client, **keys)
    levels = cube["h"].values[1:].tolist()
    assert len(levels) >= 5
    assert 0.75 in levels
    figure = efficiency.draw(cube, None)
    assert len(figure.axes) == 2 * 4
    curves = [line for line in figure.axes[3].lines if list(line.get_xdata()) == levels]
    assert sorted(line.get_linestyle() for line in curves) == ["-", "-", ":", ":"]
    assert all(np.isfinite(line.get_ydata()).all() for line in curves)
    assert "3,294 rows instead of 52,704" in figure.get_supxlabel()


@pytest.mark.filterwarnings("ignore::daslice.DasliceWarning")
def test_a_released_logistic_study_keeps_its_stand_in_and_its_short_burn_in(tmp_path, client):
    keys = {"h": [0.45], "draws": 40, "burn_in": 5, "seeds": 1, "figures": False}
    # The paper's scale stores what the quick one of a release did.
    daslice.run("logistic", tmp_path, scale="paper", client=client, **keys | {"draws": 20})
    before = daslice.load_traces(tmp_path / "logistic", "polar", 0.45)
    cube = daslice.run("logistic", tmp_path, client=client, **keys)
    assert cube["sampler"].values.tolist() == ["hit-and-run", "polar"]
    assert cube.attrs["data_source"] == stand_in.SOURCE
    after = daslice.load_traces(tmp_path / "logistic", "polar", 0.45)
    np.testing.assert_array_equal(after["x"][:, :20], before["x"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data are a")
@pytest.mark.parametrize("real", [False, True], ids=["stand-in", "real"])
def test_the_quick_scale_converges_with_room_to_spare(tmp_path, client, real):
    if real and not DATA:
        pytest.skip("set DASLICE_CITY_TYPES to the real data")
    cubes = daslice.run("paper", tmp_path, data=DATA if real else None, client=client)
    for cube in cubes.values():
        assert not [text for text in concerns(cube) if "stand-in" not in text]
        assert cube["n_eff"].sum("seed").min() > 400
