"""`daslice.delayed`, and what Dask sees of `run`."""

import pickle
import subprocess
import sys

import cloudpickle
import dask
import pytest
import xarray as xr
from dask.delayed import Delayed
from dask.dot import to_graphviz
from dask.utils import key_split
from distributed import get_task_stream

import daslice
from daslice.workflows.cluster.machine import installation
from daslice.workflows.cluster.tasks import portable
from own_samplers import KEYS, METHODS, REPRODUCIBLE, build, top
from processes import Cluster

pytestmark = pytest.mark.filterwarnings("ignore::daslice.DasliceWarning")
STUDY = KEYS | {
    "name": "my study",
    "over": {"noise": [0.5, 1]},
    "samplers": ["hit-and-run", "mine"],
    "methods": METHODS,
    "statistics": {"top": top},
    "seeds": 1,
}


@pytest.fixture(scope="module")
def ran(tmp_path_factory, client):
    with get_task_stream(client) as stream:
        cube = daslice.run(build, tmp_path_factory.mktemp("graph"), client=client, **STUDY)
    return cube, [task["key"] for task in stream.data]


def test_the_tasks_of_run_name_their_study_and_cell(ran):
    keys = [key for key in ran[1] if isinstance(key, tuple)]
    assert {key_split(key) for key in keys} == {"my_study-hit-and-run", "my_study-mine"}
    assert "mine, h = 0.2, seed 0, noise = 0.5" in {key[1] for key in keys}


def test_the_graph_has_a_task_for_each_cell_and_can_be_drawn():
    graph = daslice.delayed(build, **STUDY)
    assert isinstance(graph, Delayed)
    groups = sorted(map(key_split, graph.dask))
    cells = ["my_study-hit-and-run"] * 4 + ["my_study-mine"] * 4
    assert groups == ["my_study-cube", *cells, "my_study-model"]
    assert "my_study-mine" in to_graphviz(dict(graph.dask)).source


@pytest.mark.parametrize(
    "scheduler", ["threads", pytest.param("processes", marks=pytest.mark.slow)]
)
def test_the_graph_gives_the_draws_of_run(ran, scheduler):
    cube = daslice.delayed(build, **STUDY).compute(scheduler=scheduler)
    xr.testing.assert_equal(cube[[*REPRODUCIBLE, "top"]], ran[0][[*REPRODUCIBLE, "top"]])
    assert set(cube.variables) == set(ran[0].variables)


def test_a_cell_of_the_graph_fails_alone_and_warns():
    def at(h):
        return lambda x: 1 / 0 if h else -x @ x

    graph = daslice.delayed(daslice.Problem(at, [0.0]), **KEYS | {"seeds": 1})
    with pytest.warns(daslice.DasliceWarning) as caught:
        (cube,) = dask.compute(graph, scheduler="synchronous")
    assert cube["done"].values.ravel().tolist() == [True, False]
    assert any("ZeroDivisionError" in str(one.message) for one in caught)


def test_a_task_unpickles_without_daslice_and_says_what_it_lacks():
    script = "import sys, pickle; sys.modules['daslice'] = None; pickle.load(sys.stdin.buffer)()"
    task = cloudpickle.dumps(portable(installation))
    assert pickle.loads(task)() == installation()
    ended = subprocess.run([sys.executable, "-c", script], input=task, capture_output=True)
    assert b"this Dask worker has no daslice" in ended.stderr


@pytest.mark.slow
def test_a_cluster_without_daslice_says_so(tmp_path):
    from distributed import Client

    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['daslice'] = None")
    with Cluster(tmp_path / "cluster", {"PYTHONPATH": str(tmp_path)}) as cluster:
        cluster.add_worker()
        with Client(cluster.address, set_as_default=False) as client:
            with pytest.raises(daslice.DasliceError, match="has no daslice"):
                daslice.run(build, tmp_path / "out", client=client, **STUDY)
            with pytest.raises(RuntimeError, match="has no daslice"):
                client.compute(daslice.delayed(build, **STUDY)).result()
