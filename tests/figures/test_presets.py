"""The quick scale may change. The paper's scale, and what identifies a store, may not."""

import os

import pytest

import daslice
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
