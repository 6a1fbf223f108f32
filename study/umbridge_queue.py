"""Tell a point that is too slow from one that waits in a UM-Bridge server's queue.

The protocol cannot cancel, so a server goes on with a point that we have given up on. Later ones
may then wait behind it, and their silence says nothing about them.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from daslice.kernels.target.failures import TimedOut, Unreachable
from daslice.study.model import host

_SECONDS_BETWEEN_LOOKS = 0.02


class Silent(Unreachable):
    """The server takes requests and answers none. Asking again would only add to its queue."""


def answer_in_time(
    send: Callable[[], Any], send_control: Callable[[], Any] | None, timeout: float, patience: float
) -> Any:
    """The response to `send`. `send_control` repeats a request that was once answered in time.

    A server that answers this later request has begun ours, which from then on is to blame.
    """
    answer = _in_background(send)
    if not _first_of([answer], timeout):
        controls = [_in_background(send_control)] if send_control else []
        _first_of([answer, *controls], timeout + patience)
        is_free = any(one.done() and not one.exception() and one.result().ok for one in controls)
        if not (answer.done() or is_free):
            raise Silent(
                "The server may be busy with an earlier point, so this one is not to blame. Slow "
                "points can be rejected only while it has a worker to spare"
            )
        if not _first_of([answer], timeout):
            raise TimedOut("It did answer for another point")
    return answer.result()


def _in_background(send: Callable[[], Any]) -> "Future[Any]":
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(send())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()  # an executor's would hold up the exit
    return future


def _first_of(futures: "list[Future[Any]]", seconds: float) -> bool:
    """Whether one is done in time. The owner of our process must not blame the point meanwhile."""
    end = time.monotonic() + seconds
    while not wait(futures, _SECONDS_BETWEEN_LOOKS, FIRST_COMPLETED).done:
        if time.monotonic() > end:
            return False
        if host.timeout and host.restart_clock:
            host.restart_clock()
    return True
