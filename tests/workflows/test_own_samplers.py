"""A user's `step` and `chain`, and `infer`, as methods of a sweep."""

import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import daslice
import own_samplers
from own_samplers import KEYS, METHODS, REPRODUCIBLE, build, step, true_mean
from processes import DASLICE, started, wait_until

pytestmark = pytest.mark.filterwarnings("ignore::daslice.DasliceWarning")


@pytest.fixture
def sweep(tmp_path, client):
    def run(model=build, out="out", **keys):
        keys = KEYS | {"methods": METHODS, "seeds": 1} | keys
        return daslice.run(model, tmp_path / out, client=client, progress=False, **keys)

    return run


def logging_to(folder):
    """The model, with a line in a level's own file for each call."""

    def at(h):
        level = build().log_likelihood_at(h)

        def log_likelihood(x):
            with open(folder / f"{h}.log", "a") as log:
                print(*x, file=log)
            return level(x)

        return log_likelihood

    return daslice.Problem(at, [0.5, 0.5], daslice.Gaussian(0, 1))


@pytest.mark.parametrize("label", ["mine", "whole", "infer"])
def test_each_kind_is_right_and_counts_its_calls(sweep, tmp_path, label):
    cube = sweep(logging_to(tmp_path), samplers=[label], draws=2000, checkpoint_seconds=0.05)
    assert (abs(cube["mean"] - true_mean(1.0)) < 4.5 * cube["mcse"]).all()
    assert (cube["draws"] == 2000).all()
    exact, cheap = ((tmp_path / f"{h}.log").read_text().splitlines() for h in (0.0, 0.2))
    probes = len(exact) - int((cube["exact_evals"] + cube["burn_in_exact_evals"]).sum())
    assert probes in (4, 6)  # two by the driver, and two by each worker that took part
    plain, delayed = cube.sel(h=0), cube.sel(h=0.2)
    assert plain["approx_evals"] == 0
    assert delayed["approx_evals"] <= len(cheap) > 0
    if label == "mine":
        assert plain["exact_evals"] == delayed["approx_evals"] == 2000  # the state is free
        assert delayed["exact_evals"] < 1000
    if label == "infer":
        assert cube["n_eff_per_exact_eval"].min() > 0.25
        assert delayed["approx_evals"] == len(cheap)
        assert len(set(exact)) > len(exact) - 10


def test_a_step_resumes_and_grows_and_a_chain_starts_again(sweep, tmp_path):
    keys = {"samplers": ["mine", "whole"], "thin": 3}
    sweep(draws=100, checkpoint_seconds=1e-4, **keys)
    grown, fresh = sweep(draws=400, **keys), sweep(out="fresh", draws=400, **keys)
    xr.testing.assert_equal(grown[REPRODUCIBLE], fresh[REPRODUCIBLE])
    for label in keys["samplers"]:
        one, other = (daslice.load_traces(tmp_path / o / "study", label) for o in ("out", "fresh"))
        np.testing.assert_array_equal(one["x"], other["x"])
    assert len(list((tmp_path / "out/study/cells").iterdir())) == 4


def test_infer_goes_on_from_its_snapshots_with_a_solver_and_named_priors(sweep, tmp_path):
    def at(h):
        return daslice.gaussian_noise(lambda p: [p["a"] * (1 + h), p["b"]], [1.0, 2.0], 0.1)

    model = daslice.Problem(at, prior={"a": stats.norm(0, 10), "b": (0, 5)})
    keys = {"samplers": ["infer"], "draws": 400}
    pieces, whole = sweep(model, checkpoint_seconds=1e-3, **keys), sweep(model, "whole", **keys)
    xr.testing.assert_equal(pieces[REPRODUCIBLE], whole[REPRODUCIBLE])
    longer = sweep(model, **keys | {"draws": 1000})
    xr.testing.assert_equal(longer["burn_in_exact_evals"], whole["burn_in_exact_evals"])
    assert (abs(longer["mean"] - [1, 2]) < 4.5 * longer["mcse"]).all()
    assert 0.08 < daslice.load_traces(tmp_path / "out/study")["b"].std() < 0.12


def test_an_axis_reaches_a_sampler_that_takes_it(sweep):
    cube = sweep(samplers=["mine"], over={"scale": [0.01, 30]}, h=[])
    assert cube["move_rate"].sel(scale=0.01) > 0.9
    assert cube["move_rate"].sel(scale=30) < 0.1


def test_a_samplers_errors_name_their_cause_and_fail_only_its_cells(sweep):
    def broken(rng, x, target):
        return x[5]

    methods = {
        "broken": {"step": broken},
        "short": {"step": lambda rng, x, target: x[:1]},
        "silent": {"step": lambda rng, x, target: None},
        "nan": {"step": lambda rng, x, target: x * np.nan},
        "few": {"chain": lambda rng, x0, target, draws: np.zeros((3, 2))},
        "batch": {"chain": lambda rng, x0, target, draws: target.approx(np.zeros((3, 2)))},
    }
    cube = sweep(samplers=[*methods, "elliptical"], methods=methods, h=[]).squeeze()
    assert cube["done"].values.tolist() == [False] * 6 + [True]
    causes = ["return x[5]", "shape (2,)", "returned None", "NaN", "(200, 2)", "one point"]
    for error, cause in zip(cube["error"].values, causes, strict=False):
        assert cause in error
    assert sweep(samplers=["broken"], methods={"broken": {"step": step}}, h=[])["done"][0]
    with pytest.raises(daslice.DasliceError, match="broken: code"):
        sweep(samplers=["broken"], methods=methods, h=[])


@pytest.mark.parametrize("failure", ["nan", "crash"])
def test_a_failing_model_is_an_error_or_is_rejected(sweep, tmp_path, failure):
    def log_likelihood(x):
        if x[0] > 2 and failure == "crash":
            os._exit(1)
        return np.nan if x[0] > 2 else 0.0

    model = daslice.Problem(lambda h: log_likelihood, [0.0], daslice.Gaussian(0, 1))
    keys = {"samplers": ["mine", "whole", "infer"], "h": [], "draws": 30, "burn_in": 50}
    assert not sweep(model, **keys)["done"].any()
    cube = sweep(model, on_failure="reject", **keys)
    assert cube["done"].all()
    assert (cube["failed_evals"] > 0).all()
    for label in keys["samplers"]:
        assert daslice.load_traces(tmp_path / "out/study", label)["x"].max() <= 2


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"step": step, "chain": step}, "only one of sampler, step and chain"),
        ({"step": step, "adapt": True}, "adapt is an option of the built-in samplers"),
        ({"step": "absent.py:step"}, "methods.mine.step: the file .*absent.py does not exist"),
        ({"step": "step"}, "must be a function, or name one"),
        ({"chain": lambda rng, x: x}, r"must take the arguments \(rng, x0, target, draws\)"),
    ],
)
def test_a_method_that_cannot_run_is_refused(sweep, table, words):
    with pytest.raises(daslice.DasliceError, match=words):
        sweep(samplers=["mine"], methods={"mine": table})


STUDY = """
model = "daslice.study.problems.inverse:build"
samplers = ["elliptical", "mine"]
h = [0.125]
h_ref = 0.03125
seeds = 2
draws = 1500
burn_in = 100
checkpoint_seconds = 0.02
figures = false

[over]
dim = [3, 6]
noise_variance = [0.01, 0.1]

[methods]
mine = { step = "mine.py:step" }

[statistics]
top = "mine.py:top"
"""


def test_a_study_file_with_a_users_sampler_survives_a_kill_of_the_driver(tmp_path, cluster, client):
    shutil.copy(Path(own_samplers.__file__), tmp_path / "mine.py")
    (tmp_path / "study.toml").write_text(STUDY)
    command = [*DASLICE, "run", "study.toml", "--scheduler", cluster.address]
    with started(command, tmp_path, tmp_path / "log") as driver:
        wait_until(lambda: list(tmp_path.glob("results/study/checkpoints/mine*/snapshot.npz")))
        driver.send_signal(signal.SIGKILL)
        driver.wait()
    assert not daslice.load(tmp_path / "results/study")["done"].all()
    cube = daslice.run(tmp_path / "study.toml", tmp_path / "results", client=client)
    fresh = client.compute(daslice.delayed(tmp_path / "study.toml")).result()
    assert cube["done"].all()
    xr.testing.assert_equal(cube[[*REPRODUCIBLE, "top"]], fresh[[*REPRODUCIBLE, "top"]])
