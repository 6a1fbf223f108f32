"""A model in processes of its own, on this machine and on Dask workers."""

import ctypes
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import wait
from pathlib import Path

import numpy as np
import psutil
import pytest

import daslice
from daslice._prepare import prepare
from daslice.kernels.target.failures import Crashed, TimedOut, is_failure
from daslice.workflows.cluster.evaluator import open_evaluator
from daslice.workflows.cluster.where import Where
from processes import alive, started, wait_until


@pytest.fixture(params=["local", "dask"])
def where(request):
    if request.param == "local":
        return Where(workers=2)
    return Where(client=request.getfixturevalue("client"))


def call(subject, *arguments):
    return subject(*arguments)


def moody(mood):
    if mood == "raise":
        raise ZeroDivisionError("the mesh is flat")
    if mood == "crash":
        ctypes.string_at(0)
    if mood == "hang":
        ctypes.PyDLL(None).sleep(600)
    if mood == "exit":
        sys.exit("the solver gives up")
    if isinstance(mood, Path) and not mood.exists():
        mood.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return os.getpid()


def test_a_model_may_raise_crash_hang_and_be_killed(where, tmp_path):
    with open_evaluator(moody, where=where, timeout=1) as evaluator:
        assert evaluator.slots == 2
        moods = ["raise", "crash", "hang", "exit", tmp_path / "killed once", "calm"]
        raised, crashed, hung, left, *calm = (evaluator.submit(call, mood) for mood in moods)
        with pytest.raises(ZeroDivisionError, match=r"(?s)flat.*test_evaluator.py.*in moody"):
            raised.result()
        with pytest.raises(Crashed, match="Segmentation fault"):
            crashed.result()
        with pytest.raises(TimedOut, match="timeout = 1 s"):
            hung.result()
        assert "gives up" in str(left.exception())
        assert all(is_failure(future.exception()) for future in (raised, crashed, hung, left))
        assert os.getpid() not in [future.result() for future in calm]
    assert not is_failure(evaluator.submit(call, "calm").exception())


def stray(folder):
    solver = subprocess.Popen(["sleep", "600"], start_new_session=True)
    (folder / "part").write_text(f"{os.getpid()} {solver.pid}")
    (folder / "part").rename(folder / "pids")
    solver.wait()


def strays(folder):
    wait_until((folder / "pids").exists)
    return [psutil.Process(int(pid)) for pid in (folder / "pids").read_text().split()]


def test_leaving_ends_the_processes_and_wakes_all_who_wait(where, tmp_path):
    with open_evaluator(stray, where=where) as evaluator:
        future = evaluator.submit(call, tmp_path)
        running = strays(tmp_path)
        if sys.platform == "linux":
            status = Path(f"/proc/{running[1].pid}/status").read_text()
            assert "SigBlk:\t0000000000000000" in status
    assert not alive(running)
    assert wait([future], 5).done


DRIVER = """
import os, pathlib, subprocess, sys
from daslice.workflows.cluster.evaluator import open_evaluator
from daslice.workflows.cluster.where import Where
{}
with open_evaluator(pathlib.Path.cwd(), where=Where(None, *sys.argv[1:])) as evaluator:
    evaluator.submit(stray).result()
"""


def test_a_killed_driver_leaves_nothing(where, tmp_path):
    import inspect

    address = [where.client.scheduler.address] if where.client else []
    program = [sys.executable, "-c", DRIVER.format(inspect.getsource(stray)), *address]
    with started(program, tmp_path, tmp_path / "log") as driver:
        running = strays(tmp_path)
        driver.kill()
        wait_until(lambda: not alive(running), 20)
    if where.client:
        held = "len(__import__('daslice.workflows.cluster.worker', fromlist=['_'])._GUESTS)"
        wait_until(lambda: not any(where.client.run(eval, held, {}).values()), 20)
        plugins = where.client.run(lambda dask_worker: list(dask_worker.plugins))
        assert "daslice" not in str(plugins)


def test_a_studys_model_runs_in_its_folder(where, study):
    def job(model, x):
        return model.level(0.0)(x), Path("observed.txt").read_text()

    model = prepare(study, None, "quick", None, "compiled", {})[0].model
    with open_evaluator(model, where=where) as evaluator:
        assert evaluator.submit(job, np.zeros(2)).result() == (-1.0, "1.0")


def test_a_model_that_cannot_be_loaded_is_no_failure_of_a_point():
    class Unloadable:
        def __reduce__(self):
            return __import__, ("no_such_solver",)

    with open_evaluator(Unloadable(), where=Where()) as evaluator:
        error = evaluator.submit(call).exception()
    assert isinstance(error, daslice.DasliceError)
    assert "no_such_solver" in str(error)
    assert not is_failure(error)


def test_a_straggler_is_named_and_a_slow_fellow_is_not(monkeypatch):
    monkeypatch.setattr("daslice.workflows.cluster.stragglers.LEAST_SECONDS", 0.3)
    notes = []
    with open_evaluator(time.sleep, where=Where(), note=notes.append) as evaluator:
        for label, seconds in {"quick": 0, "stuck": 1.0, "as slow": 1.0}.items():
            evaluator.submit(call, seconds, label=label).result()
    assert [note.partition(":")[0] for note in notes] == ["stuck"]


def test_processes_draw_their_own_random_numbers_and_keep_or_limit_threads(monkeypatch):
    def look(generator):
        time.sleep(0.3)
        return np.random.random(), os.environ["OMP_NUM_THREADS"]

    monkeypatch.setenv("OMP_NUM_THREADS", "5")
    for threads, expected in ((None, "5"), (3, "3")):
        with open_evaluator(np.random.default_rng(), where=Where(2), threads=threads) as evaluator:
            first, second = (f.result() for f in [evaluator.submit(look) for _ in range(2)])
        assert first[0] != second[0]
        assert first[1] == expected
