"""Real processes for the tests. Everything binds loopback."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time

import psutil

DASLICE = [sys.executable, "-m", "daslice"]
DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


def command(*arguments, cwd, env=None):
    return subprocess.run(
        [*DASLICE, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        timeout=400,
    )


@contextlib.contextmanager
def started(arguments, cwd, log, env=None):
    """A process that leads its own group, all of which ends with the block."""
    with open(log, "ab") as output:
        process = subprocess.Popen(
            list(map(str, arguments)),
            cwd=cwd,
            env=os.environ | (env or {}),
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        kill_group(process)


def kill_group(process):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return value


def descendants(process):
    return psutil.Process(process.pid).children(recursive=True)


def alive(processes):
    def running(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return list(filter(running, processes))


class Cluster(contextlib.ExitStack):
    """`dask scheduler` and `dask worker` processes."""

    def __init__(self, folder, env=None, options=()):
        super().__init__()
        folder.mkdir(exist_ok=True)
        self.folder, self.env, self.file = folder, env or {}, folder / "scheduler.json"
        arguments = ["scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", self.file, *options]
        self.scheduler = self._start([*DASK, *arguments], {})
        self.address = wait_until(self._address)

    def add_worker(self, *options, env=None, prefix=()):
        arguments = ["worker", self.address, *LOOPBACK, "--nthreads", 1, *options]
        return self._start([*prefix, *DASK, *arguments], env or {})

    def _start(self, arguments, env):
        env = self.env | env | {"DASK_TEMPORARY_DIRECTORY": str(self.folder)}
        return self.enter_context(started(arguments, self.folder, self.folder / "log", env))

    def _address(self):
        with contextlib.suppress(OSError, ValueError):
            return json.loads(self.file.read_text())["address"]
