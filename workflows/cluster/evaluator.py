"""Run functions of a model in processes of its own, here or on a Dask cluster."""

import functools
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, InvalidStateError, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import TYPE_CHECKING, Any

import cloudpickle

from daslice.kernels.errors import SweepError
from daslice.study.model.built import Model
from daslice.study.model.copies import pickle_by_value
from daslice.study.model.study_code import PackedStudy
from daslice.workflows.cluster.fork_server import ForkServer
from daslice.workflows.cluster.inside import Raised, Shipment
from daslice.workflows.cluster.processes import Processes, answer, evaluate_once
from daslice.workflows.cluster.tasks import TaskName
from daslice.workflows.cluster.where import Where

if TYPE_CHECKING:
    from daslice.workflows.cluster.gather import DaskPool

_SAFE_TO_FORK = re.compile(rb"(?:daslice\.(?:kernels|study|workflows)|numpy|scipy)(?:\.\w+)*")
_SEARCHED_BYTES = 2**22


def tell(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


class Evaluator:
    """Thread-safe. A `SweepError` from a future is about the cluster or the setup, not the job."""

    def __init__(self, pool: "LocalPool | DaskPool") -> None:
        self._pool = pool
        self._pickled = functools.lru_cache(32)(_packed)

    @property
    def slots(self) -> int:
        """How many jobs run at once."""
        return self._pool.slots

    @property
    def room(self) -> int:
        """How many jobs to keep submitted, for a caller that has more."""
        return self._pool.room

    def submit(self, job: Callable[..., Any], *args: Any, label: str = "") -> "Future[Any]":
        """Run job(subject, *args). The future raises the job's error, `Crashed` or `TimedOut`."""
        pickled, imports = self._pickled(job)
        call = (pickled, cloudpickle.dumps(args)), label, imports
        return self._send(evaluate_once, call, 0.0, TaskName("likelihood", label), pickle.loads)

    def steer(
        self, steer: Callable[..., Any], *args: Any, name: TaskName, priority: float = 0.0
    ) -> "Future[Any]":
        """Run steer(process, *args) beside a `ModelProcess`, whose crashes it survives."""
        return self._send(steer, args, priority, name, lambda result: result)

    def _send(
        self,
        steer: Callable[..., Any],
        args: Any,
        priority: float,
        name: TaskName,
        read: Callable[[Any], Any],
    ) -> "Future[Any]":
        future: Future[Any] = Future()

        def settle(sent: "Future[Any]") -> None:
            with suppress(InvalidStateError):
                if not future.set_running_or_notify_cancel():
                    return
                try:
                    result = self._pool.fault if sent.cancelled() else sent.result()
                    if isinstance(result, Exception):
                        raise result.original() if isinstance(result, Raised) else result
                    future.set_result(read(result))
                except Exception as error:
                    future.set_exception(error)

        sent = self._pool.submit(pickle.dumps((steer, args)), priority, name)
        future.add_done_callback(lambda _: future.cancelled() and sent.cancel())
        sent.add_done_callback(settle)
        return future


class LocalPool:
    """Processes of this machine. Without Dask they start in a fraction of the time."""

    fault = SweepError("the run has ended")

    def __init__(self, processes: Processes, slots: int) -> None:
        self.slots, self.room = slots, 2 * slots
        self._processes, self._threads = processes, ThreadPoolExecutor(slots, "daslice")

    def submit(self, request: bytes, priority: float, name: TaskName) -> "Future[Any]":
        try:
            return self._threads.submit(answer, self._processes, request)
        except RuntimeError:  # after `close`
            refused: Future[Any] = Future()
            refused.cancel()
            return refused

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        self._processes.close()


@contextmanager
def open_evaluator(
    subject: Any,
    *,
    where: Where,
    timeout: float | None = None,
    threads: int | None = None,
    note: Callable[[str], None] = tell,
) -> Iterator[Evaluator]:
    """`subject` is a `PackedStudy`, one `Model`, or any object, which travels by value.

    `timeout` limits each evaluation. `threads` limits the OpenMP and BLAS threads of each process;
    None leaves them. Leaving the context ends the processes and all that they have started.
    """
    shipment = shipment_of(subject, threads)
    with ExitStack() as stack:
        pool: LocalPool | DaskPool
        if where.is_local:
            server = stack.enter_context(closing(ForkServer()))
            pool = LocalPool(Processes(shipment, timeout, note, server), where.workers or 1)
        else:
            from daslice.workflows.cluster import gather

            client = stack.enter_context(where.connected(1))
            pool = gather.DaskPool(client, shipment, timeout, where.wait, note)
        stack.callback(pool.close)
        yield Evaluator(pool)


def shipment_of(subject: Any, threads: int | None) -> Shipment:
    if isinstance(subject, Model | PackedStudy):
        packed = subject.packed() if isinstance(subject, Model) else subject
        return Shipment(pickle.dumps(packed), True, threads, PackedStudy.__module__)
    pickled, imports = _packed(subject)
    return Shipment(pickled, False, threads, imports)


def _packed(value: Any) -> tuple[bytes, str]:
    """Its pickle, and the libraries in there that all processes can share one import of."""
    pickled = pickle_by_value(value)
    named = {name.decode() for name in _SAFE_TO_FORK.findall(pickled[:_SEARCHED_BYTES])}
    return pickled, " ".join(sorted(name for name in named if name in sys.modules))
