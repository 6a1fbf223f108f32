"""Models that raise, crash and hang, in `sample` and in sweeps."""

import ctypes
import glob
import os
import signal
import threading
import time
import warnings

import numpy as np
import pytest
from scipy.stats import norm

import daslice
from processes import DASLICE, started, wait_until

pytestmark = pytest.mark.filterwarnings("ignore::daslice.DasliceWarning")
UNIT = daslice.Gaussian(0, 1)
FAULTS = {
    "-inf": lambda: -np.inf,
    "raise": lambda: 1 / 0,
    "nan": lambda: np.nan,
    "+inf": lambda: np.inf,
    "crash": lambda: ctypes.string_at(0),
    "hang": lambda: ctypes.PyDLL(None).sleep(600),
}


def failing(fault, beyond, log=None):
    def log_likelihood(x):
        if log:
            with open(log, "a") as file:
                print(x[0].hex(), file=file)
        return FAULTS[fault]() if x[0] > beyond else -0.5 * x @ x

    return log_likelihood


def sample(log_likelihood, **options):
    defaults = {"prior": UNIT, "draws": 150, "burn_in": 0, "chains": 1, "seed": 1}
    return daslice.sample(log_likelihood, [0.1], progress=False, **defaults | options)


@pytest.mark.parametrize("fault", ["raise", "nan", "+inf", "crash", "hang"])
def test_a_rejected_failure_is_outside_the_support_and_costs_no_other_evaluation(fault, tmp_path):
    for draws in range(150, 5000, 50):  # just long enough to fail twice, as a hang takes a second
        (tmp_path / "expected").write_text("")
        expected = sample(failing("-inf", 2.0, tmp_path / "expected"), draws=draws)
        if sum(float.fromhex(x) > 2 for x in (tmp_path / "expected").read_text().split()) > 1:
            break
    options = {"draws": draws, "on_failure": "reject", "timeout": 1}
    result = sample(failing(fault, 2.0, tmp_path / "log"), **options)
    np.testing.assert_array_equal(result["x"], expected["x"])
    calls = (tmp_path / "log").read_text().split()
    assert calls == (tmp_path / "expected").read_text().split()
    assert result["failed_evals"].sum() == sum(float.fromhex(x) > 2 for x in calls) > 1


def test_rejection_gives_the_truncated_posterior_and_warns_only_near_the_bulk():
    def warned(log_likelihood, **options):
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            result = sample(log_likelihood, draws=4000, chains=2, on_failure="reject", **options)
        assert result["failed_evals"].sum() > 0
        return result, " ".join(str(warning.message) for warning in seen)

    result, text = warned(failing("raise", 0.5))
    found, cut = daslice.estimate(result).squeeze(), 0.5 * 2**0.5
    assert abs(found["mean"] + norm.pdf(cut) / norm.cdf(cut) / 2**0.5) < 4 * found["mcse"]
    assert "border the posterior's bulk" in text
    assert "border" not in warned(failing("raise", 8.0), prior=daslice.Gaussian(0, 100))[1]


def test_a_failing_approximation_is_never_silent():
    with pytest.warns(daslice.DasliceWarning, match="of an approximation failed.*biased"):
        sample(failing("nan", 99), approx=failing("raise", 0.5), on_failure="reject", draws=2000)


def test_a_model_that_cannot_travel_is_rejected_in_place_and_a_failing_start_is_named():
    lock, inner = threading.Lock(), failing("raise", 1.0)
    result = sample(lambda x: lock and inner(x), on_failure="reject")
    np.testing.assert_array_equal(result["x"], sample(failing("-inf", 1.0))["x"])
    with pytest.raises(daslice.DasliceError, match="fails at the start x0"):
        sample(failing("crash", 0.0), on_failure="reject")


@pytest.mark.parametrize(
    ("fault", "options"), [("raise", {}), ("nan", {}), ("crash", {"timeout": 60})]
)
def test_by_default_a_failure_stops_and_names_the_point_and_the_option(fault, options):
    with pytest.raises(Exception, match=r'(?s)at x = \[.*on_failure="reject"'):
        sample(failing(fault, 1.0), **options)


@pytest.mark.parametrize("fault", [KeyboardInterrupt, ZeroDivisionError])
def test_the_draws_so_far_are_on_the_exception(fault):
    whole, calls = sample(failing("nan", 99), chains=3, draws=60), iter(range(10**6))
    fatal = whole["exact_evals"].sum().item() - 5

    def slow(x):
        if (call := next(calls)) == fatal:
            raise fault
        time.sleep(0.01 * (call > fatal - 60))
        return -0.5 * x @ x

    with pytest.raises(fault, match="attribute `draws`") as caught:
        sample(slow, chains=3, draws=60)
    draws, chains = caught.value.draws, caught.value.chains
    assert draws["x"].size >= 120
    assert len(chains) == 3
    for part in (draws, *chains):
        np.testing.assert_array_equal(part["x"], whole["x"].reindex_like(part["x"]))


@pytest.mark.parametrize("options", [{"on_failure": "skip"}, {"timeout": 0}, {"threads": 0}])
def test_bad_options(options):
    with pytest.raises(daslice.DasliceError, match=next(iter(options))):
        sample(failing("nan", 99), **options)


@pytest.mark.slow
def test_a_failed_sweep_goes_on_once_it_rejects(tmp_path, client, monkeypatch):
    monkeypatch.setattr("daslice._publish.draw_all", lambda cube, details: {})

    def run(fault, out, **keys):
        snapshots = str(tmp_path / out / "study" / "checkpoints" / "*" / "snapshot.npz")

        def log_likelihood(x):  # a crash in the first step would leave nothing to go on from
            return failing(fault if x[0] > 1.4 and glob.glob(snapshots) else "-inf", 1.4)(x)

        problem = daslice.Problem(lambda h: log_likelihood, [0.1], UNIT)
        # One step in twenty tries a point beyond 1.4.
        keys |= {"h": [], "h_ref": 0.0, "seeds": 1, "draws": 150, "burn_in": 0, "progress": False}
        return daslice.run(problem, tmp_path / out, client=client, **keys)

    assert 'on_failure="reject"' in run("crash", "out", checkpoint_seconds=1e-4)["error"].item()
    assert list(tmp_path.glob("out/study/checkpoints/*/snapshot.npz"))
    cube = run("crash", "out", on_failure="reject", timeout=60, threads=2)
    assert cube["failed_evals"].sum() > 0
    assert cube.attrs["clock"] == "wall"
    run("-inf", "clean")
    assert "border the posterior's bulk" in cube["doubts"].item()
    resumed, clean = (daslice.load_traces(tmp_path / out / "study") for out in ("out", "clean"))
    for name in ("x", "exact_evals"):
        np.testing.assert_array_equal(resumed[name], clean[name])


def test_without_fork_the_model_runs_in_place(monkeypatch):
    monkeypatch.setattr("daslice.workflows.cluster.processes.CAN_FORK", False)
    result = sample(failing("raise", 1.0), on_failure="reject", quantity=lambda x: os.getpid())
    np.testing.assert_array_equal(result["x"], sample(failing("-inf", 1.0))["x"])
    assert (result["f"] == os.getpid()).all()


def test_tune_rejects_too():
    problem = daslice.Problem(lambda h: failing("raise", 1.0), [0.1], UNIT)
    table = daslice.tune(problem, h=[0.5], h_ref=0.0, steps=100, burn_in=10, on_failure="reject")
    assert table["gain"].notnull().all()


@pytest.mark.slow
def test_a_hung_evaluation_is_named_with_its_cell_and_point(study, tmp_path):
    with open(study.with_name("physics.py"), "a") as file:
        file.write("import time\nquick = misfit\n")
        file.write("def misfit(x):\n    time.sleep(600 * (x[0] < -1.5))\n    return quick(x)\n")
    log = tmp_path / "log"
    with started([*DASLICE, "run", study, "--workers", 1], tmp_path, log) as driver:
        wait_until(lambda: "seed 0: an evaluation at x = [-" in log.read_text())
        os.killpg(driver.pid, signal.SIGINT)
        assert driver.wait(60) == 130
