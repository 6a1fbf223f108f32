import time

import numpy as np
import pytest

import daslice
from daslice._export import export
from daslice.workflows.results.concerns import concerns

pytestmark = pytest.mark.filterwarnings("ignore::daslice.DasliceWarning")


@pytest.fixture(scope="module")
def cube(client, tmp_path_factory):
    def at(h):
        return lambda x: -np.inf if h and x[0] > 1 else -x @ x / 2

    quantity = {"first": lambda x: x[0], "fixed": lambda x: 1.0}
    problem = daslice.Problem(at, [0.0], daslice.Gaussian(0, 1), quantity)
    keys = {"h": [0.5], "h_ref": 0.0, "seeds": 2, "draws": 500, "burn_in": 10}
    return daslice.run(problem, tmp_path_factory.mktemp("out"), client=client, **keys)


def about(cube, words):
    return [text for text in concerns(cube) if words in text]


def test_a_sweep_carries_what_its_chains_noticed(cube):
    (text,) = about(cube, "the approximation jumps")
    assert text.endswith("Seen in: elliptical at h = 0.5.")
    assert (cube["failed_evals"] == 0).all()


def test_a_concern_names_its_quantity(cube):
    (text,) = about(cube, "never changed")
    assert text.endswith(": fixed in elliptical plain and at h = 0.5.")


def test_a_summary_from_before_the_doubts(cube):
    assert about(cube.drop_vars(["doubts", "failed_evals", "waiting_share"]), "never changed")


@pytest.mark.parametrize(
    ("load", "waiting", "advised"), [(8, 0.02, 0), (8, 0.9, 1), (8, np.nan, 0), (100, np.nan, 1)]
)
def test_the_wall_clock_is_advised_for_waiting_alone(cube, load, waiting, advised):
    ones = cube["done"].astype(float)
    timed = cube.assign(cpu_time=ones, wall_time=load * ones, waiting_share=waiting * ones)
    assert len(about(timed, 'clock = "wall"')) == advised


def test_waiting_is_measured(monkeypatch, tmp_path):
    from daslice.kernels.engine import clock

    monkeypatch.setattr(clock, "_SCHEDULER", counters := tmp_path / "schedstat")
    assert np.isnan(clock.asleep_seconds())
    counters.write_text("0 0 0")
    before = clock.asleep_seconds()
    time.sleep(0.05)
    assert clock.asleep_seconds() - before > 0.04
    counters.write_text(f"0 {10**12} 0")  # all of it, and more, was spent in the queue
    assert clock.asleep_seconds() < before


def test_an_error_with_a_nul_is_exported(cube, tmp_path):
    import xarray as xr

    export(cube.assign(error=cube["error"] + "a\0b"), tmp_path / "cube.nc", None)
    assert (xr.load_dataset(tmp_path / "cube.nc")["error"] == "a\\0b").all()
