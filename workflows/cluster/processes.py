"""The processes of one model on one machine: the driver's own, or a Dask worker's."""

import os
import pickle
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any

from daslice.kernels.errors import DasliceError, SweepError
from daslice.kernels.target.failures import Crashed
from daslice.workflows.cluster.inside import Raised, Shipment, evaluate
from daslice.workflows.cluster.process import TRIES, ModelProcess
from daslice.workflows.cluster.stragglers import Stragglers

_THREAD_VARIABLES = (
    *(f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "BLIS")),
    "VECLIB_MAXIMUM_THREADS",
)
_EVALUATE = f"{evaluate.__module__}:{evaluate.__name__}"
_SERVER = (
    "import sys; descriptor, scratch, *sys.path = sys.argv[1:]; del sys.argv[1:]; "
    "__import__('daslice.workflows.cluster.keeper', fromlist=['_']).serve(int(descriptor), scratch)"
)


class Processes:
    """Each thread that runs a request gets a process to itself."""

    def __init__(
        self,
        shipment: Shipment,
        timeout: float | None,
        note: Callable[[str], None],
        scratch: str = "",
    ) -> None:
        self._shipment, self._timeout, self._scratch = shipment, timeout, scratch
        self._stragglers = Stragglers(note)
        self._idle: list[ModelProcess] = []
        self._busy: set[ModelProcess] = set()
        self._changed, self._forking = threading.Condition(), threading.Lock()
        self._server: tuple[subprocess.Popen[bytes], socket.socket] | None = None
        self._closed = False

    def run(self, request: bytes) -> Any:
        """A request is a function and its arguments. It runs here, and is given the process."""
        steer, arguments = pickle.loads(request)
        with self._changed:
            if self._closed:
                raise SweepError("the run has ended")
            if not self._idle:
                self._idle.append(
                    ModelProcess(self._shipment, self._fork, self._timeout, self._stragglers)
                )
            self._busy.add(process := self._idle.pop())
        try:
            return steer(process, *arguments)
        finally:
            with self._changed:
                self._busy.remove(process)
                self._idle.append(process)
                self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            for process in self._busy:
                process.stop()
            self._changed.wait_for(lambda: not self._busy)
            ending, self._idle = self._idle, []
        for process in ending:
            process.dismiss()
        for process in ending:
            process.close()
        with self._forking:
            self._end_server()

    def _fork(self, imports: str, descriptors: list[int]) -> None:
        names = f"{imports} {self._shipment.imports}".encode()
        with self._forking:
            if self._server is None or self._server[0].poll() is not None:
                self._end_server()
                self._server = self._start_server()
            socket.send_fds(self._server[1], [b"%8d" % len(names) + names], descriptors)

    def _start_server(self) -> tuple[subprocess.Popen[bytes], socket.socket]:
        threads, (ours, theirs) = self._shipment.threads, socket.socketpair()
        with theirs:
            theirs.setblocking(True)
            server = subprocess.Popen(
                [sys.executable, "-c", _SERVER, str(theirs.fileno()), self._scratch, *sys.path],
                stdin=subprocess.DEVNULL,
                env=os.environ | dict.fromkeys(_THREAD_VARIABLES if threads else (), str(threads)),
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # Ctrl-C goes to the driver, which ends things in order
            )
        return server, ours

    def _end_server(self) -> None:
        if self._server:
            server, requests = self._server
            requests.close()
            server.kill()
            server.wait()
            self._server = None


def evaluate_once(process: ModelProcess, *call: Any) -> bytes:
    for _ in range(TRIES - 1):
        try:
            return process.call(_EVALUATE, *call)
        except Crashed as crash:
            if not crash.from_outside:
                raise
    return process.call(_EVALUATE, *call)


def answer(processes: Processes, request: bytes) -> Any:
    """A request's result or error as a value, which tells it from an error of the cluster."""
    try:
        return processes.run(request)
    except (Raised, DasliceError) as error:
        return error.with_traceback(None)
    except OSError as error:
        return SweepError(f"cannot start a process for the model: {error}")
