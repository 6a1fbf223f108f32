"""`infer` with workers, and with a folder that it goes on from."""

import math
import os
import sys
import time
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import daslice
from daslice.workflows.inference import resuming, stored_run
from daslice.workflows.inference.journal import FINE, Call, Journal
from processes import started, wait_until
from truths import ONLY_SLICES, ROUND_AND_AUDIT, Counted, assert_follows, infer

PRIOR = {"a": stats.gamma(3), "phase": daslice.Periodic(0, math.tau)}
SCRIPT = """
import math, sys, time, daslice
from scipy import stats

def log_likelihood(p):
    time.sleep(0.002)
    with open("calls", "a") as log:
        log.write("x")
    return -p["a"] + 5 * math.cos(p["phase"])

prior = {"a": stats.gamma(3), "phase": daslice.Periodic(0, math.tau)}
daslice.infer(log_likelihood, prior, n_eff=300, seed=1, out="out", workers=int(sys.argv[1]) or None)
"""


def model(p):
    return -p["a"] + 5 * math.cos(p["phase"])


def short(function=model, prior=PRIOR, **options):
    return infer(function, prior, **{"n_eff": 300} | options)


def test_the_draws_depend_on_the_seed_and_not_on_the_workers(client):
    here = short()
    xr.testing.assert_identical(short(workers=3), here)
    xr.testing.assert_identical(short(client=client), here)
    assert not np.array_equal(short(seed=2)["a"][:, :20], here["a"][:, :20])


def test_nor_do_those_of_the_slice_sampler():
    options = {"n_eff": 100, "chains": 4, "without": ONLY_SLICES}
    xr.testing.assert_identical(short(workers=2, **options), short(**options))


def test_a_kill_loses_only_what_was_in_flight(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    calls, whole = tmp_path / "calls", short()
    for workers, until in ((0, 100), (2, whole.attrs["total_exact_evals"] - 150)):
        with started([sys.executable, "script.py", workers], tmp_path, tmp_path / "log"):
            wait_until(lambda until=until: calls.exists() and calls.stat().st_size > until)
    with started([sys.executable, "script.py", 0], tmp_path, tmp_path / "log") as last:
        assert last.wait(200) == 0, (tmp_path / "log").read_text()
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out" / "draws.zarr").load(), whole)
    assert calls.stat().st_size <= whole.attrs["total_exact_evals"] + 10


def test_a_finished_run_costs_one_check_and_a_larger_n_eff_extends_it(tmp_path):
    first = short(counted := Counted(model), out=tmp_path)
    spent = len(counted.arguments)
    xr.testing.assert_equal(short(again := Counted(model), out=tmp_path, seed=None), first)
    assert len(again.arguments) == 1
    longer = short(counted, out=tmp_path, n_eff=1000)
    assert longer.attrs["total_exact_evals"] == len(counted.arguments) + 1
    assert longer.attrs["learning_exact_evals"] == first.attrs["learning_exact_evals"]
    assert len(counted.arguments) - spent < 1.5 * (longer["a"].size - first["a"].size)
    xr.testing.assert_equal(longer.sel(draw=first["draw"]), first)
    assert daslice.estimate(longer)["n_eff"].min() >= 1000
    short(counted, out=tmp_path)
    assert xr.open_zarr(tmp_path / "draws.zarr").sizes == longer.sizes


def test_a_changed_model_is_refused(tmp_path, monkeypatch):
    def reads_outside(p):
        return model(p) * float(os.environ.get("WEIGHT", 1))

    short(reads_outside, out=tmp_path)
    stored = (tmp_path / "evaluations.bin").read_bytes()
    monkeypatch.setenv("WEIGHT", "2")
    for changes, message in [
        ({"function": lambda p: model(p) + 0.01}, "the log-likelihood at a ="),
        ({"prior": PRIOR | {"a": stats.gamma(4)}}, "the prior of a"),
        ({"seed": 2}, "seed: was 1"),
        ({}, "the log-likelihood at a ="),
    ]:
        with pytest.raises(daslice.DasliceError, match=message):
            short(**{"function": reads_outside} | changes, out=tmp_path)
    assert (tmp_path / "evaluations.bin").read_bytes() == stored


def test_a_torn_record_is_dropped_and_a_newer_format_refused(tmp_path):
    first, journal = short(out=tmp_path), tmp_path / "evaluations.bin"
    journal.write_bytes(journal.read_bytes()[:-5])
    xr.testing.assert_equal(short(out=tmp_path), first)
    (tmp_path / "inference.json").write_text('{"format_version": 99}')
    with pytest.raises(daslice.DasliceError, match="format 99"):
        short(out=tmp_path)


def damage_the_state(folder):
    content = bytearray((folder / "state.npz").read_bytes())
    content[len(content) // 2] ^= 1
    (folder / "state.npz").write_bytes(content)


def test_a_run_whose_state_is_damaged_keeps_its_draws_and_grows(tmp_path):
    first = short(out=tmp_path)
    damage_the_state(tmp_path)
    xr.testing.assert_equal(again := short(out=tmp_path), first)
    assert again.attrs["total_exact_evals"] == first.attrs["total_exact_evals"] + 1
    longer = short(out=tmp_path, n_eff=1000)
    xr.testing.assert_equal(longer.sel(draw=first["draw"]), first)
    added = longer.attrs["total_exact_evals"] - again.attrs["total_exact_evals"]
    assert added < 1.05 * (longer["a"].size - first["a"].size) + ROUND_AND_AUDIT
    assert_follows(longer["a"], stats.gamma(3, scale=0.5))
    xr.testing.assert_equal(short(out=tmp_path, n_eff=1000), longer)


def test_draws_from_before_a_renewal_go_once_a_failure_is_mended(tmp_path):
    def solver(p, mended=str(tmp_path / "mended")):
        return 0.0 if p["a"] < 0.5 or os.path.exists(mended) else math.nan

    def run(**options):
        options |= {"on_failure": "reject", "out": tmp_path / "out", "seed": 1, "progress": False}
        return daslice.infer(solver, {"a": stats.norm()}, **options)

    with pytest.warns(daslice.DasliceWarning, match="border the posterior's bulk"):
        first = run(n_eff=400)
        damage_the_state(tmp_path / "out")
        assert run(n_eff=800).sel(draw=first["draw"]).equals(first)
    (tmp_path / "mended").touch()
    result = run(n_eff=1000, timeout=60)
    assert_follows(result["a"], stats.norm())
    assert result["a"][:, :50].max() > 0.5


QUICK = {"n_eff": 100, "search": "local"}


def test_a_finished_run_asked_again_makes_no_call_of_approx(tmp_path):
    calls = tmp_path / "calls"  # a counter in memory would change the fingerprint

    def approx(p):
        with calls.open("a") as log:
            log.write("x")
        return 0.9 * model(p)

    first, spent = short(approx=approx, out=tmp_path / "out", **QUICK), calls.stat().st_size
    xr.testing.assert_equal(short(approx=approx, out=tmp_path / "out", **QUICK), first)
    assert calls.stat().st_size == spent > 0


@pytest.mark.filterwarnings("ignore::daslice.DasliceWarning")
def test_load_during_a_run_gives_the_draws_so_far(tmp_path, monkeypatch):
    monkeypatch.setattr(stored_run, "_FIRST_DRAWS", 0.0)
    seen = []

    def watched(p):
        if not seen and (tmp_path / "draws.zarr").exists():
            seen.append(daslice.load(tmp_path))
        return model(p)

    whole = daslice.infer(watched, PRIOR, out=tmp_path, seed=1, n_eff=300, search="local")
    assert 0 < seen[0].sizes["draw"] < whole.sizes["draw"]
    assert "the run has not finished" in seen[0].attrs["warnings"]
    xr.testing.assert_equal(whole.sel(draw=seen[0]["draw"]), seen[0])


def test_a_step_that_is_not_made_again_is_learnt_from(tmp_path, monkeypatch):
    first, learnt = short(out=tmp_path, **QUICK), []
    rows = np.column_stack([np.linspace(1, 2, 7), np.linspace(0.1, 0.7, 7)])
    with Journal(tmp_path / "evaluations.bin", 2) as journal:
        for a, phase in rows:
            journal.append(np.array([a, phase]), Call(FINE, model({"a": a, "phase": phase}), 0))

    def give_stored(state, calls, space, stored):
        resuming.give_stored(state, calls, space, stored)
        learnt.append(space.rows(state.evaluations.seen.points[-7:]))

    monkeypatch.setattr(stored_run, "give_stored", give_stored)
    longer = short(counted := Counted(model), out=tmp_path, search="local")
    np.testing.assert_allclose(learnt, [rows])
    spent = first.attrs["total_exact_evals"] + 7 + len(counted.arguments)
    assert longer.attrs["total_exact_evals"] == spent


def test_a_value_error_far_from_the_bulk_is_forgiven():
    def narrow(p):
        if abs(p["a"]) > 2.5:
            raise ValueError("outside the table")
        return -50 * p["a"] ** 2

    with warnings.catch_warnings(action="ignore", category=daslice.DasliceWarning):
        result = daslice.infer(narrow, {"a": stats.norm(0, 2)}, {"a": 0.1}, seed=1)
    assert result.attrs["failed_evals"] > 0
    assert_follows(result["a"], stats.norm(0, 100.25**-0.5))


class Counting:
    def __init__(self, bound=math.inf, fails_at=0):
        self.calls, self.bound, self.fails_at = 0, bound, fails_at

    def __call__(self, p):
        self.calls += 1
        return (
            math.nan
            if self.calls == self.fails_at
            else model(p)
            if p["a"] < self.bound
            else -math.inf
        )


def test_a_model_that_counts_its_calls_is_judged_by_its_values(tmp_path):
    short(Counting(), out=tmp_path)
    with pytest.raises(daslice.DasliceError, match="is -inf"):
        short(Counting(bound=2.5), out=tmp_path)


def test_a_failure_that_passes_does_not_spoil_the_folder(tmp_path):
    whole = short()
    with pytest.raises(KeyError):
        short(prior={"b": stats.norm()}, out=tmp_path)
    with pytest.raises(daslice.DasliceError, match="NaN"):
        short(Counting(fails_at=whole.attrs["total_exact_evals"] - 100), out=tmp_path)
    xr.testing.assert_equal(short(Counting(), out=tmp_path), whole)


def fragile(p):
    if p["a"] > 2.6:
        os._exit(1)
    if p["a"] > 2:
        raise RuntimeError("diverged")
    if p["a"] < -3.2:
        time.sleep(60)
    return 0.0 if p["a"] < 1 else math.nan


def test_failures_of_every_kind_can_be_rejected(tmp_path):
    options = {"prior": {"a": stats.norm()}, "x0": [{"a": a} for a in (0, 3, -4, 2.2)]}
    options |= {"timeout": 1, "out": tmp_path, "seed": 1, "progress": False}
    with pytest.raises(Exception, match='on_failure="reject"'):
        daslice.infer(fragile, **options)
    with pytest.warns(daslice.DasliceWarning, match="border the posterior's bulk, as at a = "):
        result = daslice.infer(fragile, on_failure="reject", **options)
    assert result.attrs["failed_evals"] > 4
    assert_follows(result["a"], stats.truncnorm(-3.2, 1))


def test_another_order_of_the_prior_and_spelt_out_defaults_are_the_same_run(tmp_path):
    def log_likelihood(p):
        return -2 * (p["a"] - 1) ** 2 - 8 * (p["b"] - 7) ** 2

    prior, options = {"a": (-5, 5), "b": (0, 10)}, {"n_eff": 100, "out": tmp_path}
    first = infer(log_likelihood, prior, **options)
    defaults = {"chains": first.sizes["chain"], "search": "auto", "on_failure": "raise"}
    again = infer(log_likelihood, dict(reversed(prior.items())), **options, **defaults)
    assert again.equals(first)
    assert again.attrs["total_exact_evals"] == first.attrs["total_exact_evals"] + 1
    with pytest.raises(daslice.DasliceError, match="chains: was"):
        infer(log_likelihood, prior, chains=first.sizes["chain"] + 1, **options)
