"""The owner's end of the server that forks models' processes; see `supervisor`."""

import os
import socket
import subprocess
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_THREAD_VARIABLES = (
    *(f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "BLIS")),
    "VECLIB_MAXIMUM_THREADS",
)
_SERVER = (
    "import sys; descriptor, scratch, *sys.path = sys.argv[1:]; del sys.argv[1:]; "
    "__import__('daslice.workflows.cluster.supervisor', fromlist=['_'])"
    ".serve(int(descriptor), scratch)"
)
_SECONDS_KEPT_WARM = 60  # for the next task or run, such as the next part of a group


class ForkServer:
    """Starts when it is first needed. It holds nothing of a model, so runs can share it."""

    def __init__(self, scratch: str = "") -> None:
        self.scratch = scratch
        self._lock = threading.Lock()
        self._running: tuple[subprocess.Popen[bytes], socket.socket] | None = None
        self._inherited: object = None

    def fork(self, threads: int | None, imports: str, descriptors: list[int]) -> None:
        env = os.environ | dict.fromkeys(_THREAD_VARIABLES if threads else (), str(threads))
        inherited, names = (env, sys.path.copy(), os.getcwd()), imports.encode()
        with self._lock:
            running = self._running
            if running is None or running[0].poll() is not None or inherited != self._inherited:
                self._end(orderly=True)
                self._running = running = self._start(env)
                self._inherited = inherited
            socket.send_fds(running[1], [b"%8d" % len(names) + names], descriptors)
            # macOS loses descriptors that their sender closes before they have arrived.
            with suppress(ConnectionError):  # the server has died, which the owner will notice
                running[1].recv(1)

    def close(self) -> None:
        """Processes that it has forked go on."""
        with self._lock:
            self._end(orderly=False)

    def _start(self, env: dict[str, str]) -> tuple[subprocess.Popen[bytes], socket.socket]:
        ours, theirs = socket.socketpair()
        with theirs:
            ours.setblocking(True)
            theirs.setblocking(True)
            server = subprocess.Popen(
                [sys.executable, "-c", _SERVER, str(theirs.fileno()), self.scratch, *sys.path],
                stdin=subprocess.DEVNULL,
                env=env,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # Ctrl-C goes to the driver, which ends things in order
            )
        return server, ours

    def _end(self, orderly: bool) -> None:
        if self._running:
            server, requests = self._running
            with suppress(OSError):
                requests.shutdown(socket.SHUT_WR)  # it serves what has been asked, then exits
            if not orderly:
                server.kill()
            server.wait()
            requests.close()
            self._running = None


_WARM: dict[tuple[int, str], ForkServer] = {}  # by the id of their owner, which may itself fork
_USERS: Counter[ForkServer] = Counter()
_TIMERS: dict[ForkServer, threading.Timer] = {}
_WARM_LOCK = threading.Lock()


@contextmanager
def warm_server(scratch: str) -> Iterator[ForkServer]:
    """The one that a worker's tasks share. It ends when it has had no user for a while."""
    with _WARM_LOCK:
        server = _WARM.setdefault((os.getpid(), scratch), ForkServer(scratch))
        _USERS[server] += 1
        if server in _TIMERS:
            _TIMERS.pop(server).cancel()
    try:
        yield server
    finally:
        with _WARM_LOCK:
            _USERS[server] -= 1
            if not _USERS[server]:
                # Closed under a new user, it would only start again.
                _TIMERS[server] = timer = threading.Timer(_SECONDS_KEPT_WARM, server.close)
                timer.daemon = True
                timer.start()
