"""The processes of one model on one machine: the driver's own, or a Dask worker's."""

import os
import pickle
import threading
from collections.abc import Callable
from typing import Any

from daslice.kernels.errors import DasliceError, SweepError
from daslice.kernels.target.failures import Crashed
from daslice.workflows.cluster.fork_server import ForkServer
from daslice.workflows.cluster.in_place import InPlace
from daslice.workflows.cluster.inside import Raised, Shipment, evaluate
from daslice.workflows.cluster.process import TRIES, ModelProcess
from daslice.workflows.cluster.stragglers import Stragglers

CAN_FORK = hasattr(os, "fork")
_EVALUATE = f"{evaluate.__module__}:{evaluate.__name__}"


class Processes:
    """Each thread that runs a request gets a process to itself."""

    def __init__(
        self,
        shipment: Shipment,
        timeout: float | None,
        note: Callable[[str], None],
        server: ForkServer,
    ) -> None:
        self._shipment, self._timeout, self._server = shipment, timeout, server
        self._stragglers = Stragglers(note)
        self._idle: list[ModelProcess | InPlace] = []
        self._busy: set[ModelProcess | InPlace] = set()
        self._changed = threading.Condition()
        self._closed = False

    def run(self, request: bytes) -> Any:
        """A request is a function and its arguments. It runs here, and is given the process."""
        steer, arguments = pickle.loads(request)
        with self._changed:
            if self._closed:
                raise SweepError("the run has ended")
            if not self._idle:
                self._idle.append(self._new_process())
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

    def _new_process(self) -> ModelProcess | InPlace:
        if not CAN_FORK:
            return InPlace(self._shipment, self._timeout, self._server.scratch)
        return ModelProcess(self._shipment, self._fork, self._timeout, self._stragglers)

    def _fork(self, imports: str, descriptors: list[int]) -> None:
        shipment = self._shipment
        self._server.fork(shipment.threads, f"{imports} {shipment.imports}", descriptors)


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
