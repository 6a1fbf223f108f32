import shutil

import numpy as np
import pytest

import daslice
from studies import assert_identical, file_stamps

pytestmark = pytest.mark.filterwarnings("ignore::daslice.DasliceWarning")


def test_a_grown_grid_computes_only_new_cells_and_equals_one_asked_for_at_once(run):
    folder = run(seeds=[1])
    before = file_stamps(folder / "cells")
    larger = {"samplers": ["polar", "elliptical"], "h": [0.5, 0.1], "seeds": 2}
    run(**larger)
    assert before.items() < file_stamps(folder / "cells").items()
    assert_identical(folder, run("once", **larger | {"samplers": ["elliptical", "polar"]}))


@pytest.mark.parametrize(
    "keys", [{}, {"adapt": True, "subchain": 2, "control_variates": True}], ids=str
)
def test_more_draws_extend_the_chains(run, monkeypatch, keys):
    monkeypatch.setattr("daslice.study.spec.STATE_NUMBERS", 500)  # the thinning changes on the way
    folder = run(draws=333, **keys)
    first = daslice.load(folder)
    run(draws=1501, checkpoint_seconds=0.005, **keys)
    assert_identical(folder, run("once", draws=1501, **keys))
    assert (daslice.load(folder)["cpu_time"] > first["cpu_time"]).all()
    assert len(list((folder / "cells").iterdir())) == 4
    assert daslice.load_traces(folder)["state_draw"].values.tolist() == list(range(0, 1501, 8))


def test_a_smaller_study_deletes_and_recomputes_nothing(run):
    folder = run()
    before = file_stamps(folder / "cells")
    run(seeds=1, h=[], draws=100)
    assert file_stamps(folder / "cells") == before
    assert daslice.load(folder)["done"].sum() == 4


@pytest.mark.parametrize(
    ("keys", "edit", "message"),
    [
        ({"burn_in": 10}, None, "burn_in: was 200, is now 10"),
        ({"engine": "numpy"}, None, "engine: was 'compiled', is now 'numpy'"),
        ({"params": {"pause": 0.001}}, None, "params.pause: was not given"),
        ({"adapt": True}, None, "elliptical: adapt: was False, is now True"),
        ({}, "physics.py", "model physics.py: was SHA-256"),
        ({}, "observed.txt", "model observed.txt: was SHA-256"),
    ],
)
def test_a_changed_study_is_refused_by_name(run, study, keys, edit, message):
    folder = run(seeds=1, h=[])
    before = file_stamps(folder)
    if edit:
        with open(study.with_name(edit), "a") as file:
            file.write("\n")
    with pytest.raises(daslice.DasliceError, match=f"(?s){message}.*another out="):
        run(**keys)
    after = file_stamps(folder)
    assert {path: after[path] for path in before if path.name != ".lock"}.items() <= before.items()


def test_data_that_change_behind_an_absolute_path_are_noticed(run, study, tmp_path):
    outside = shutil.move(study.with_name("observed.txt"), tmp_path / "elsewhere.txt")
    physics = study.with_name("physics.py")
    source = physics.read_text()
    physics.write_text(
        source.replace('Path(__file__).with_name("observed.txt")', f"Path({str(outside)!r})")
    )
    run(seeds=1)
    outside.write_text("2.0")
    with pytest.raises(daslice.DasliceError, match="log-likelihood at x0"):
        run()


def test_a_model_that_differs_between_workers_is_refused(run, study):
    physics = study.with_name("physics.py")
    physics.write_text(physics.read_text() + "\nimport random\nOBSERVED = random.random()\n")
    cube = daslice.load(run())
    assert not cube["done"].any()
    assert all("seed any random numbers" in error for error in cube["error"].values.flat)


def test_a_model_is_built_once_a_worker(run, tmp_path):
    run(seeds=5, checkpoint_seconds=0.005, params={"builds": str(tmp_path / "builds")})
    processes = (tmp_path / "builds").read_text().split()
    assert len(processes) == len(set(processes)) <= 3


def test_a_problem_of_closures_with_named_quantities(run, client, tmp_path):
    def sweep(observed, **keys):
        problem = daslice.Problem(
            lambda h: lambda x: -((x[0] - observed - h) ** 2) / 2,
            [0.0],
            daslice.Gaussian(0, 1),
            {"first": lambda x: x[0], "square": lambda x: x[0] ** 2},
        )
        return daslice.run(problem, tmp_path, client=client, h=[0.5], h_ref=0, draws=3000, **keys)

    sweep(2.0, seeds=1)
    cube = sweep(2.0, seeds=np.arange(2))
    truth = cube["quantity"].copy(data=[1.0, 1.5])
    assert (abs(cube["mean"] - truth) < 4.5 * cube["mcse"]).all()
    with pytest.raises(daslice.DasliceError, match="the Problem: was"):
        sweep(3.0)


def test_a_failed_extension_is_forgotten_once_it_is_no_longer_asked_for(run, tmp_path):
    keys = {"params": {"trouble": str(tmp_path / "trouble")}, "seeds": 1}
    run(**keys)
    (tmp_path / "trouble").write_text("raise")
    assert daslice.load(run(draws=900, **keys))["error"].any()
    assert not daslice.load(run(**keys))["error"].any()


def test_a_baseline_must_be_run_or_stored(run):
    methods = {"mine": {"sampler": "polar", "baseline": "elliptical"}}
    with pytest.raises(daslice.DasliceError, match="add it to samplers"):
        run(samplers=["mine"], methods=methods)
    run(seeds=1)
    cube = daslice.load(run(samplers=["mine"], methods=methods, seeds=1))
    assert cube["relative_efficiency"].notnull().all()
