"""Compiled solvers, and models that start threads and processes."""

import multiprocessing
import os
import shutil
import subprocess
import sysconfig
import threading

import numpy as np
import pytest
import threadpoolctl
from distributed import Client, LocalCluster

import daslice
from processes import Cluster, wait_until

pytestmark = pytest.mark.filterwarnings("ignore::daslice.DasliceWarning")
SMALL = {"h": [], "h_ref": 0.0, "seeds": 1, "draws": 20, "burn_in": 0, "progress": False}

SOLVER = """
#include <omp.h>
#include <pybind11/pybind11.h>
#include <unistd.h>

struct Solver {
    double misfit(double x, int seconds) {
        sleep(seconds);  // with the GIL
        if (x > 1.3) *(volatile int *)0 = 0;
        return x * x / 2;
    }
};

PYBIND11_MODULE(solver, module) {
    pybind11::class_<Solver>(module, "Solver").def(pybind11::init()).def("misfit", &Solver::misfit);
    module.def("threads", &omp_get_max_threads);
}
"""
MODEL = """
import daslice
import solver


def build(seconds=0, log=None):
    mesh = solver.Solver()

    def log_likelihood(x):
        is_probe = abs(x[0] - 0.1) < 0.003
        if log and not is_probe:
            with open(log, "a") as file:
                print(x[0], file=file)
        return -mesh.misfit(x[0], 0 if is_probe else seconds)

    # 0 near the start, where the driver and the workers must agree.
    quantities = {"f": lambda x: x[0], "threads": lambda x: solver.threads() * (x[0] < 0)}
    return daslice.Problem(lambda h: log_likelihood, [0.1], daslice.Gaussian(0, 1), quantities)
"""


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr("daslice._publish.draw_all", lambda cube, details: {})


@pytest.fixture(scope="module")
def compiled_study(tmp_path_factory):
    pybind11, folder = pytest.importorskip("pybind11"), tmp_path_factory.mktemp("compiled")
    if not shutil.which("g++"):
        pytest.skip("needs g++")
    includes = [f"-I{path}" for path in (pybind11.get_include(), sysconfig.get_path("include"))]
    command = ["g++", "-shared", "-fPIC", "-fopenmp", *includes, "-xc++", "-", "-o", "solver.so"]
    subprocess.run(command, input=SOLVER, text=True, cwd=folder, check=True)
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_text('model = "model.py"\nsamplers = ["elliptical"]')
    return folder / "study.toml"


@pytest.mark.slow
def test_an_extension_loads_again_gets_its_threads_and_may_crash(compiled_study, tmp_path, client):
    for threads in (1, 3):
        # One step in sixteen tries a point at which the solver crashes.
        keys = SMALL | {"draws": 120, "threads": threads, "on_failure": "reject"}
        cube = daslice.run(compiled_study, tmp_path / str(threads), client=client, **keys)
        traces = daslice.load_traces(tmp_path / str(threads) / "study")
        assert traces["threads"].max() == threads
        assert cube["failed_evals"].sum() > 0


@pytest.mark.slow
def test_a_solver_may_hold_the_gil_for_longer_than_dask_waits(compiled_study, tmp_path):
    impatient = {"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "15s"}
    params = {"seconds": 35, "log": str(tmp_path / "log")}
    keys = SMALL | {"samplers": ["metropolis"], "width": 0.3, "seeds": 2, "draws": 1}
    with Cluster(tmp_path / "cluster", impatient) as cluster:
        cluster.add_worker()
        cube = daslice.run(
            compiled_study, tmp_path, scheduler=cluster.address, params=params, **keys
        )
    assert cube["done"].all()
    assert len((tmp_path / "log").read_text().split()) == 2


def test_sample_leaves_a_model_its_threads_unless_told():
    def threads_seen(**options):
        def count(x):
            return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

        sizes = {"draws": 2, "burn_in": 0, "chains": 1}
        return daslice.sample(lambda x: -x @ x, [0.1], quantity=count, **sizes, **options)[
            "f"
        ].max()

    with threadpoolctl.threadpool_limits(2):
        assert (threads_seen(), threads_seen(threads=1)) == (2, 1)


def square(value):
    return value**2


def pooled(x):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return -sum(pool.map(square, x))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_problem_may_have_a_pool_of_its_own(tmp_path, client):
    problem = daslice.Problem(lambda h: pooled, [0.1], daslice.Gaussian(0, 1))
    assert daslice.run(problem, tmp_path, client=client, **SMALL | {"draws": 5})["done"].all()


@pytest.mark.slow
def test_the_workers_other_tasks_keep_their_folder(study, tmp_path, client):
    folders, options = client.run(os.getcwd), {"params": {"pause": 0.01}, "client": client}
    keys = SMALL | options | {"draws": 150, "checkpoint_seconds": 0.2}
    sweep = threading.Thread(target=daslice.run, args=(study, tmp_path), kwargs=keys)
    sweep.start()
    wait_until(lambda: list(tmp_path.glob("study/checkpoints/*")))
    while sweep.is_alive():
        assert client.run(os.getcwd) == folders
        sweep.join(0.1)


@pytest.mark.slow
def test_an_adaptive_cluster_grows_from_nothing_to_the_work(tmp_path):
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    problem = daslice.Problem(lambda h: lambda x: -x @ x, [0.1], daslice.Gaussian(0, 1))
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, host="127.0.0.1", **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        adaptive = cluster.adapt(minimum=0, maximum=3, interval="200ms")
        assert daslice.run(problem, tmp_path, client=client, **SMALL | {"seeds": 40})["done"].all()
        assert max(change.get("n", 0) for _, change in adaptive.log) == 3
        cluster.adapt(minimum=0, maximum=1, interval="200ms")
        wait_until(lambda: not client.nthreads())
        draws = daslice.sample(lambda x: -x @ x, [0.1], draws=20, client=client)
        assert np.isfinite(draws["x"]).all()


@pytest.mark.slow
def test_a_worker_without_daslice_is_named_and_survives(study, tmp_path):
    (tmp_path / "without").mkdir()
    (tmp_path / "without" / "daslice.py").write_text("raise ImportError('not installed')")
    with Cluster(tmp_path / "cluster") as cluster:
        workers, env = [], {"PYTHONPATH": str(tmp_path / "without")}
        threading.Timer(
            3, lambda: workers.append(cluster.add_worker("--no-nanny", env=env))
        ).start()
        with pytest.raises(daslice.DasliceError, match="has no daslice"):
            daslice.run(study, tmp_path, scheduler=cluster.address)
        with Client(cluster.address, set_as_default=False) as client:
            assert client.submit(abs, -1).result(60) == 1
