"""Start a local cluster, or connect to someone's."""

import logging
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from daslice.kernels.errors import SweepError

CONNECT_SECONDS = 10
_GOODBYE_SECONDS = 3

_LOCAL_SETTINGS = {
    "distributed.worker.profile.enabled": False,  # it would take time from the chains
    "distributed.scheduler.worker-ttl": None,  # a laptop may sleep
    "distributed.scheduler.allowed-failures": 1,
    # The scheduler lives in the driver, whose memory should not grow with the grid.
    "distributed.admin.low-level-log-length": 10,
    "distributed.admin.log-length": 100,
    "logging.distributed": "critical",
}


class _OwnClient(Client):
    """A client that is closed here and never by the garbage collector.

    Dask's finalizer takes a lock that every starting client holds. A collection at that moment
    would hang the next run in this process, or make it fail.
    """

    def start(self, **options: Any) -> None:
        try:
            super().start(**options)
        except BaseException:
            self.hang_up()
            raise

    def hang_up(self) -> None:
        try:
            self.close(timeout=_GOODBYE_SECONDS)
        except (OSError, TimeoutError):
            logging.getLogger(__name__).debug("the scheduler did not answer the goodbye")

    def __del__(self) -> None:
        pass


@contextmanager
def local_cluster(workers: int | None, cells: int) -> Iterator[Client]:
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
        stack.enter_context(_main_script_hidden())
        with _ctrl_c_withheld():
            cluster = LocalCluster(
                n_workers=workers or max(1, min(CPU_COUNT, cells)),
                threads_per_worker=1,
                processes=True,
                memory_limit=0,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
            client = stack.enter_context(_OwnClient(cluster, set_as_default=False))
        yield client


@contextmanager
def remote_cluster(scheduler: str | Path) -> Iterator[Client]:
    """Connect to an address or by a scheduler file, with the TLS settings of Dask's config."""
    text = str(scheduler)
    is_file = "://" not in text and (
        text.endswith(".json") or ":" not in text or Path(text).exists()
    )
    deadline = time.monotonic() + CONNECT_SECONDS
    while is_file and not os.path.exists(text):  # Dask would wait for ever
        if time.monotonic() > deadline:
            raise SweepError(
                f"the scheduler file {text} does not exist. An address looks like tcp://host:8786."
            )
        time.sleep(0.2)
    try:
        client = _OwnClient(
            None if is_file else text,
            scheduler_file=text if is_file else None,
            timeout=CONNECT_SECONDS,
            set_as_default=False,
        )
    except Exception as error:
        raise SweepError(
            f"cannot reach the scheduler at {text}: {str(error) or type(error).__name__}\n"
            "Check the address, that `dask scheduler` runs there, and Dask's TLS settings."
        ) from None
    try:
        yield client
    finally:
        client.hang_up()


@contextmanager
def _main_script_hidden() -> Iterator[None]:
    """Keep workers from running the user's script again, which may lack a __main__ guard."""
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


@contextmanager
def _ctrl_c_withheld() -> Iterator[None]:
    """Threads and processes started in here never see Ctrl-C: the driver ends them in order."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # starting it unblocks the signal
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
