"""Pools of the user's own: their crashes, their ways of pickling, and their settings."""

import multiprocessing
import os
import subprocess
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import daslice
from daslice.workflows.inference.users_pool import UsersPool

pytestmark = pytest.mark.filterwarnings(
    "ignore::daslice.DasliceWarning", "ignore:.*fork:DeprecationWarning"
)
FORK = multiprocessing.get_context("fork")


def brief(function, pool, **options):
    options |= {"max_evals": 30, "seed": 1, "progress": False}
    return daslice.infer(function, {"a": (0, 1)}, pool=pool, **options)


@pytest.mark.parametrize(("code", "most_tasks"), [(139, None), (0, None), (1, 1000)])
def test_a_dead_worker_of_a_multiprocessing_pool_ends_the_run(code, most_tasks):
    with (
        FORK.Pool(2, maxtasksperchild=most_tasks) as pool,
        pytest.raises(daslice.DasliceError, match=f"died .exit code {code}"),
    ):
        brief(lambda p: os._exit(code), pool, on_failure="reject")


def settings(subject=None):
    threads = {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}
    return threads, np.geterr()["over"]


def test_workers_that_start_or_retire_during_a_run_have_the_users_settings():
    def log_likelihood(p):
        assert settings() == mine
        return -p["a"]

    with threadpool_limits(2, "blas"), np.errstate(over="raise"):
        mine = settings()
        with ProcessPoolExecutor(1, FORK) as executor, FORK.Pool(1, maxtasksperchild=9) as pool:
            for one in (executor, pool):
                assert brief(log_likelihood, one).attrs["failed_evals"] == 0
            assert executor.submit(settings).result() == mine


class Diverged(Exception):
    def __init__(self, step, size):
        super().__init__(f"step {step} has size {size}")
        self.step = step


def diverge(p):
    raise Diverged(3, 0.5) from KeyError("mesh")


def test_an_error_comes_back_whole():
    with (
        ProcessPoolExecutor(1, FORK) as pool,
        pytest.raises(Diverged, match="step 3 has") as caught,
    ):
        brief(diverge, pool)
    assert (caught.value.step, caught.value.__cause__.args) == (3, ("mesh",))
    assert traceback.extract_tb(caught.value.__traceback__)[-1].name == "diverge"


def interrupt(subject):
    raise KeyboardInterrupt


def test_ctrl_c_in_a_worker_is_passed_on_and_leaves_the_executor_working():
    with ProcessPoolExecutor(1, FORK) as executor, closing(UsersPool(executor, "model")) as pool:
        assert isinstance(pool.submit(interrupt).exception(30), KeyboardInterrupt)
        assert pool.submit(len).result(30) == 5


SCRIPT = """
import os, warnings
import daslice

def log_likelihood(p):
    if p["a"] > 0.7:
        raise RuntimeError("diverged")
    return -50 * (p["a"] - 0.3) ** 2

def run(pool):
    options = {"max_evals": 40, "seed": 1, "on_failure": "reject", "progress": False}
    result = daslice.infer(log_likelihood, {"a": (0, 1)}, pool=pool, **options)
    print(result.attrs["failed_evals"] > 0, abs(result["a"].mean().item() - 0.3) < 0.1)

warnings.simplefilter("ignore")
"""
POOLS = {
    "loky": "run(loky.get_reusable_executor(1))",
    "ipyparallel": """
os.environ["IPYTHONDIR"] = os.getcwd()
loopback = {"controller_ip": "127.0.0.1", "controller_location": "127.0.0.1"}
with ipyparallel.Cluster(n=1, log_level=40, **loopback) as client:
    run(client.executor())
""",
}


@pytest.mark.parametrize("name", ["loky", pytest.param("ipyparallel", marks=pytest.mark.slow)])
def test_workers_that_never_import_the_script_run_its_model_and_reject(name, tmp_path):
    pytest.importorskip(name)
    (tmp_path / "script.py").write_text(f"import {name}\n{SCRIPT}\n{POOLS[name]}")
    command = [sys.executable, "script.py"]
    ran = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert ran.stdout.strip().endswith("True True"), ran.stderr


def test_infer_and_sample_wait_for_workers_as_long_as_they_are_told():
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, **loopback) as cluster, Client(cluster) as client:
        for function in (daslice.infer, daslice.sample):
            with pytest.raises(daslice.DasliceError, match=r"no workers for 0\.1 s.*wait="):
                function(lambda x: -x @ x, x0=[1.0], client=client, wait=0.1, progress=False)
