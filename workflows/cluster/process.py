"""A model in a process of its own, as its owner sees it. It may crash, hang or hold the GIL."""

import os
import pickle
import signal
import socket
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any

from daslice.kernels.errors import SweepError
from daslice.kernels.target.failures import Crashed, TimedOut
from daslice.workflows.cluster import shared_status
from daslice.workflows.cluster.inside import Raised, Shipment
from daslice.workflows.cluster.stragglers import Stragglers

TRIES = 3  # of a call whose process is killed from outside
_SECONDS_BETWEEN_LOOKS = 0.1
_SECONDS_TO_EXIT, _SECONDS_TO_END = 2.0, 6.0
_SENT_FROM_OUTSIDE = {
    -number
    for number in signal.Signals
    if number.name in ("SIGKILL", "SIGTERM", "SIGINT", "SIGHUP")
}


class ModelProcess:
    """One thread calls it at a time. A process that has ended is replaced at the next call."""

    def __init__(
        self,
        shipment: Shipment,
        fork: Callable[[str, list[int]], None],
        timeout: float | None,
        stragglers: Stragglers,
    ) -> None:
        self._shipment, self._fork = shipment, fork
        self._timeout, self._stragglers = timeout, stragglers
        self._status_file, self.journal = (tempfile.TemporaryFile(buffering=0) for _ in range(2))  # noqa: SIM115
        self._status_file.truncate(shared_status.BYTES)
        self.status = shared_status.SharedStatus(self._status_file.fileno())
        self._lifeline: socket.socket | None = None
        self._lock = threading.Lock()
        self._probed = self._stopped = False

    def call(self, job: str, arguments: tuple[Any, ...], label: str, imports: str = "") -> Any:
        """Run "module:function" there, on its `Surroundings` and the arguments.

        `imports` names libraries that it needs. Raises `Raised`, `Crashed` or `TimedOut`.
        """
        if self._lifeline and wait([self._lifeline], 0):
            self._end()
        if self._lifeline is None:
            self._start(f"{job.partition(':')[0]} {imports}")
        self.status.header[0] = 0
        answer = self._exchange(pickle.dumps((job, arguments)), label)
        if isinstance(answer, Raised):
            raise answer
        return answer

    def stop(self) -> None:
        """From any thread: end the process now, and start no other."""
        with self._lock, suppress(OSError):
            self._stopped = True
            if self._lifeline:
                self._lifeline.shutdown(socket.SHUT_WR)

    def dismiss(self) -> None:
        """Let an idle process exit in order, so that the model's files are flushed."""
        if self._lifeline:
            self._channel.close()

    def close(self) -> None:
        if self._lifeline:
            self._end(_SECONDS_TO_EXIT)
        self._status_file.close()
        self.journal.close()

    def _start(self, imports: str) -> None:
        for tries_left in reversed(range(TRIES)):
            (lifeline, supervisors), (channel, models) = socket.socketpair(), socket.socketpair()
            with supervisors, models, self._lock:
                for end in (lifeline, supervisors, channel, models):
                    end.setblocking(True)  # whatever default timeout this process has set
                self._lifeline, self._channel = lifeline, Connection(channel.detach())
                if self._stopped:
                    raise SweepError("the run has ended")
                shared: list[Any] = [supervisors, models, self._status_file, self.journal]
                self._fork(imports, [item.fileno() for item in shared])
            self.status.header[0] = 0
            try:
                # The probe costs evaluations, so a replacement goes without.
                request = pickle.dumps((self._shipment, not self._probed, self._timeout))
                fault = self._exchange(request, None)
            except Crashed as crash:
                if crash.from_outside and tries_left:
                    continue
                raise SweepError(f"{crash} as it loaded the model") from None
            if fault is not None:
                self._end(_SECONDS_TO_EXIT)
                raise SweepError(fault)
            self._probed = True
            return

    def _exchange(self, request: bytes, label: str | None) -> Any:
        assert self._lifeline
        watch = self._stragglers.watch(label or "")
        with suppress(EOFError, OSError):
            self._channel.send_bytes(request)
            while not (ready := wait([self._channel, self._lifeline], _SECONDS_BETWEEN_LOOKS)):
                seconds = watch.look(self.status.count, lambda: self.status.point)
                if self._timeout is not None and seconds > self._timeout:
                    count = self.status.count
                    self._end()
                    if self.status.count != count:  # it finished as we struck: no point is to blame
                        raise self._crash(-signal.SIGTERM)
                    raise TimedOut(f"the model gave no answer within timeout = {self._timeout:g} s")
            if self._channel in ready:
                answer = self._channel.recv_bytes()
                if label is not None:
                    watch.finish()
                return pickle.loads(answer)
        raise self._crash(self._end(_SECONDS_TO_EXIT))

    def _crash(self, code: int) -> Exception:
        if self._stopped:
            return SweepError("the run has ended")
        cause = f"exit code {code}" if code >= 0 else signal.strsignal(-code)
        crash = Crashed(f"the model's process died ({cause})")
        crash.from_outside = code in _SENT_FROM_OUTSIDE
        return crash

    def _end(self, patience: float = 0.0) -> int:
        """Returns the exit code once the process and its descendants are gone."""
        lifeline, code = self._lifeline, b""
        assert lifeline
        with suppress(OSError):
            if not wait([lifeline], patience):
                lifeline.shutdown(socket.SHUT_WR)
            if wait([lifeline], _SECONDS_TO_END):
                code = os.read(lifeline.fileno(), 16)
        with self._lock:
            self._lifeline = None
            lifeline.close()
            self._channel.close()
        return int(code or -signal.SIGKILL)
