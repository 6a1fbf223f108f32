"""Models as their users have them: derived values, pools, batches and earlier evaluations."""

import math
import multiprocessing
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import daslice
from daslice.workflows.inference import known
from daslice.workflows.inference.space import Space
from processes import wait_until
from truths import ONLY_SLICES, Counted, assert_follows, infer

PRIOR = {"a": stats.norm(), "centre": 1.0, "b": stats.norm()}
A = stats.norm(0.8, 0.2**0.5)


def model(p):
    """It takes one point or many."""
    a, b = p["a"], p["b"]
    value = -2 * (a - p["centre"]) * (a - p["centre"]) - b * b
    return value, {"sum": a + b, "pair": np.stack([a, np.where(b > 0, b, np.nan)], axis=-1)}


def quick(function=model, prior=PRIOR, **options):
    return infer(function, prior, **{"search": "local"} | options)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return quick(out=folder), folder


class Mapper:
    def __init__(self):
        self.sizes = []

    def map(self, function, tasks):
        self.sizes.append(len(tasks))
        return list(map(function, tasks))


def assert_belong_to_their_draws(result):
    value, derived = model({"centre": 1.0} | {name: result[name].values for name in "ab"})
    np.testing.assert_allclose(result["log_likelihood"], value, atol=1e-12)
    for name, values in derived.items():
        np.testing.assert_allclose(result[name], values)


def test_derived_values_and_the_log_likelihood_come_with_the_draws(stored, tmp_path):
    result, folder = stored
    assert list(result.data_vars) == ["a", "b", "sum", "pair"]
    assert result["log_likelihood"].dims == ("chain", "draw")
    assert_belong_to_their_draws(result)
    assert_follows(result["a"], A)
    xr.testing.assert_equal(daslice.load(folder), result)
    copy = shutil.copytree(folder, tmp_path / "copy")
    (copy / "state.npz").write_bytes(b"damaged")
    longer = quick(out=copy, n_eff=1500, quantity={"half": lambda p: [p["a"] / 2, math.nan]})
    xr.testing.assert_equal(longer["pair"].sel(draw=result["draw"]), result["pair"])
    assert_belong_to_their_draws(longer)
    np.testing.assert_array_equal(longer["half"][:, :, 0], longer["a"] / 2)


def test_so_they_do_under_slice_sampling_whose_tasks_share_batches():
    result = quick(counted := Counted(model), vectorized=True, chains=4, without=ONLY_SLICES)
    assert_belong_to_their_draws(result)
    assert len(counted.arguments) < result.attrs["total_exact_evals"] / 2


def test_a_forward_model_may_be_vectorized_and_derive_values():
    def likelihood(outputs, p):
        return model(p | {"a": outputs[0]})

    solver = daslice.forward_model(lambda p: p["a"][:, None], likelihood, nuisance=["b"])
    result = quick(solver, vectorized=True, outputs=True, approx=lambda p: model(p)[0])
    assert_belong_to_their_draws(result)
    assert_follows(result["outputs"][:, :, 0], A)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda p: (0.0, p["a"]), {}, "a number and one dict"),
        (lambda p: (0.0, {"a": 1.0}), {}, "'a' names both a parameter and a derived value"),
        (lambda p: (0.0, {"c": "text"}), {}, "the derived value 'c'"),
        (lambda p: (-(p["a"] ** 2), {f"c{p['a']}": 1.0}), {}, "earlier calls lacked"),
        (lambda p: 0.0, {"vectorized": True}, "one entry for each point"),
        (model, {"pool": 4}, "give workers=4"),
        (model, {"pool": Mapper(), "timeout": 3}, "timeout= does not go with pool="),
        (model, {"known": {"a": [0], "B": [0]}}, "known has no column 'b'"),
        (model, {"known": {"a": [0], "b": [0], "log_likelihood": [3]}}, "not of this model"),
    ],
)
def test_slips_are_named(function, options, message):
    with pytest.raises(daslice.DasliceError, match=message):
        quick(function, **options)


def test_pools_and_batches_change_no_draw(stored, tmp_path):
    with ThreadPoolExecutor(2) as threads:
        xr.testing.assert_equal(quick(pool=threads), stored[0])
    xr.testing.assert_equal(quick(pool=(mapper := Mapper()), out=tmp_path), stored[0])
    assert max(mapper.sizes) > 4
    xr.testing.assert_equal(quick(vectorized=True, workers=2), stored[0])


@pytest.mark.slow
def test_nor_do_pools_of_processes_or_a_client(stored, client):
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, context) as executor, context.Pool(2) as pool:
        for options in ({"pool": executor}, {"pool": pool}, {"client": client}):
            for vectorized in (False, True):
                xr.testing.assert_equal(quick(**options, vectorized=vectorized), stored[0])


MPI_SCRIPT = """
import os, sys
from mpi4py import MPI
from mpi4py.futures import MPIPoolExecutor

def log_likelihood(p):
    return -2 * (p["a"] - 1) ** 2, {"rank": MPI.COMM_WORLD.rank}

if __name__ == "__main__":
    from scipy import stats
    import daslice
    with MPIPoolExecutor() as pool:
        daslice.infer(log_likelihood, {"a": stats.norm()}, seed=1, pool=pool, out="out")
"""


@pytest.mark.slow
def test_an_mpi_pool_on_loopback(tmp_path):
    pytest.importorskip("mpi4py")
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    (tmp_path / "script.py").write_text(MPI_SCRIPT)
    command = [launcher, "-n", "3", sys.executable, "-m", "mpi4py.futures", "script.py"]
    loopback = {"HYDRA_IFACE": "lo", "UCX_TLS": "self,sm", "FI_PROVIDER": "shm"}
    subprocess.run(command, cwd=tmp_path, env=os.environ | loopback, check=True, timeout=300)
    result = daslice.load(tmp_path / "out")
    assert set(np.unique(result["rank"])) == {1, 2}
    assert_follows(result["a"], A)


@pytest.mark.parametrize("options", [{"vectorized": True}, {"pool": Mapper()}])
def test_a_failure_in_a_batch_is_only_its_points(options):
    def fragile(x):
        if (x > 1).any():
            raise RuntimeError("diverged")
        return -0.5 * (x**2).sum(axis=-1)

    with pytest.warns(daslice.DasliceWarning, match="border the posterior's bulk"):
        options |= {"search": "local", "seed": 1, "on_failure": "reject"}
        result = daslice.infer(fragile, x0=[0.1], **options)
    assert_follows(result["x"][:, :, 0], stats.truncnorm(-np.inf, 1))


def test_ctrl_c_in_a_batch_leaves_no_thread_waiting():
    def interrupted(p):
        if len(tasks()) > 1:
            raise KeyboardInterrupt
        return model(p)

    def tasks():
        return [one for one in set(threading.enumerate()) - others if "daslice" in one.name]

    others = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        quick(interrupted, vectorized=True, chains=4, without=ONLY_SLICES)
    wait_until(lambda: not tasks())


def test_a_pool_that_breaks_is_not_a_rejection():
    class Broken:
        def map(self, function, tasks):
            raise OSError("gone")

    with pytest.raises(daslice.DasliceError, match="the pool failed: OSError"):
        quick(pool=Broken(), on_failure="reject")


def test_another_runs_evaluations_are_learnt_once_and_not_counted(stored, tmp_path, monkeypatch):
    learnt, give = [], known.give
    monkeypatch.setattr(known, "give", lambda *a: (learnt.append(a[2]), give(*a)))
    options = {"prior": {"b": (-5, 5), "centre": 1.0, "a": (0, 4)}, "known": stored[1], "seed": 2}
    result = quick(counted := Counted(model), out=tmp_path, **options)
    assert result.attrs["total_exact_evals"] == len(counted.arguments)
    assert min(p["a"] for p in counted.arguments) >= 0
    assert_follows(result["a"], stats.truncnorm(-2, 6, 1, 0.5))
    xr.testing.assert_equal(quick(out=tmp_path, **options), result)
    assert len(learnt) == 1 and len(learnt[0]) > stored[0].attrs["total_exact_evals"] / 2


def test_a_table_that_lacks_a_constant_is_told_so(stored):
    shifted = stored[0].assign_coords(log_likelihood=stored[0]["log_likelihood"] - 7.5)
    with pytest.raises(daslice.DasliceError, match=r"differ by about 7\.5: add that constant"):
        quick(known=shifted)


@pytest.mark.parametrize(
    "text",
    [
        "a,b,log_likelihood\n0.5,-1.25,-3.5\n1,2,-inf\n2,3,\n3,4,-8\n",
        "Runs of May\n\nnote;Log Likelihood;b;a\nok;-3,5;-1,25;0,5\nbad;NaN;2;1\nok;-8;4;3\n",
        "# a b log_likelihood\n5.0e-01 -1.25e+00 -3.5e+00\n3 4 -8\n",
    ],
)
def test_tables_are_read_as_users_save_them(text, tmp_path):
    (tmp_path / "runs.csv").write_text(text)
    frame = pd.DataFrame({"b": [-1.25, 4], "a": [0.5, 3], "log_likelihood": [-3.5, -8]})
    for given in (tmp_path / "runs.csv", frame):
        table = known.read_known(given, Space(PRIOR, None))
        assert (table.rows.tolist(), table.values.tolist()) == ([[0.5, -1.25], [3, 4]], [-3.5, -8])


def test_a_dirichlet_prior_is_stored_and_resumed(tmp_path):
    def counts(p):
        return p["n"] * np.log(p["w"][0])

    prior = {"w": stats.dirichlet([2, 2, 2]), "n": 3}
    first = quick(counts, prior, out=tmp_path, n_eff=100, workers=1)
    longer = quick(counts, prior, out=tmp_path)
    xr.testing.assert_equal(longer.sel(draw=first["draw"]), first)
    assert_follows(longer["w"][:, :, 0], stats.beta(5, 4))


def test_under_a_transform_a_nuisance_parameter_may_move_the_solver(tmp_path):
    prior = daslice.PriorTransform(lambda u: [u[0], u[0] * u[1]], ["high", "low"])
    solver = daslice.forward_model(lambda p: [p["low"]], lambda y, p: 0.0, nuisance=["high"])
    result = quick(solver, prior, out=tmp_path, outputs=True)
    np.testing.assert_array_equal(result["outputs"][:, :, 0], result["low"])
    assert_follows(result["low"] / result["high"], stats.uniform())
    xr.testing.assert_equal(quick(solver, prior, out=tmp_path, outputs=True, workers=1), result)
