import pytest

import daslice
from daslice.study.study_file import parse_overrides, read_studies
from studies import STUDY, write_study


def read(source, scale="quick", sets=()):
    return read_studies(source, scale, None, parse_overrides(sets))


def test_paper_scale_is_the_papers():
    bimodal, inverse, logistic = (part.study for part in read("paper", "paper"))
    assert (bimodal.draws, bimodal.burn_in, bimodal.levels) == (10**6, 10**5, [0, 1])
    assert (inverse.draws, inverse.burn_in, inverse.h_ref) == (2_500_000, 10**5, 2**-11)
    assert inverse.levels == [2**-k for k in range(11, 1, -1)]
    assert (inverse.params["dim"], inverse.params["noise_variance"]) == (100, 0.01)
    assert (logistic.draws, logistic.burn_in, logistic.width) == (500_000, 10**4, 0.1)
    assert logistic.levels == [0, *(k / 100 for k in range(5, 100, 10))]


def test_overrides_reach_into_tables():
    sets = ["seeds=8", "h=[0.25]", "params.observations=[0.1,0.3,0.9]", "draws=1e4"]
    study = read("inverse", sets=sets)[0].study
    assert (len(study.seed_list), study.h, study.draws) == (8, [0.25], 10_000)
    assert study.params == {"observations": [0.1, 0.3, 0.9], "noise_variance": 0.01, "dim": 100}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows(tmp_path, encoding):
    path = write_study(tmp_path / "mes données")
    clean = read(path)
    path.write_bytes(STUDY.replace("\n", "\r\n").encode(encoding))
    assert read(path) == clean


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("draw=5", "unknown key 'draw'. Did you mean 'draws'"),
        ('draws="many"', "draws: .*integer.*'many'. For example: draws = 10_000"),
        ("h=0.5", r"h: .*list.* For example: h = \[0.25"),
        ("h=[nan]", "h: .*finite"),
        ("width=0", "width: .*greater than 0"),
        ("seeds=true", "seeds: "),
        ('samplers=["eliptical"]', "Did you mean 'elliptical'"),
        ("methods.fast.adpt=true", "'methods.fast.adpt'. Did you mean 'adapt'"),
        ('methods."../x".adapt=true', "the name '../x'"),
        ("control_variates=true", "set subchain >= 2"),
        ("seeds=1000000", "2,000,000 cells, above the limit"),
        ("draws=1e9", "above the limit"),
        ("clock=wall", "Text needs quotes"),
        ("params.nois=1", r"params.nois: build\(\) has no such parameter"),
        ('model="model.py:biuld"', "Did you mean 'build'"),
        ('model="absent.py:build"', "absent.py does not exist"),
        ('files=["*.vtk"]', "matches nothing"),
    ],
)
def test_mistakes_are_named_before_anything_starts(tmp_path, assignment, message):
    with pytest.raises(daslice.DasliceError, match=message):
        daslice.run(write_study(tmp_path), tmp_path / "out", **parse_overrides([assignment]))
    assert not (tmp_path / "out").exists()


def test_coarser_levels_come_first_and_only_before_finer_ones():
    study = read("inverse", sets=["coarser=[0.0625, 0.25]"])[0].study
    variant = study.variant("elliptical")
    assert variant.levels(0.01, 0.001) == [0.25, 0.0625, 0.01, 0.001]
    assert variant.levels(0.0625, 0.001) == [0.25, 0.0625, 0.001]
    assert variant.levels(0.001, 0.001) == [0.001]
