"""Run a model on a pool that the user has made: an executor, or anything with `map`."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import ExitStack
from typing import Any

from daslice.kernels.errors import InputError, SweepError
from daslice.workflows.cluster.forks import forks_keep_settings
from daslice.workflows.inference.pool_tasks import CannotLoad, Parcel, opened, run_task

_ROUNDS = 8  # of calls for each worker in one `map`, whose answers are stored only at its end
_SECONDS_BETWEEN_LOOKS = 0.05


def check_pool(pool: Any, others: dict[str, Any]) -> None:
    """`others` are the options that need daslice's own processes."""
    if hasattr(pool, "scheduler"):
        raise InputError("give a Dask client as client=, not as pool=")
    if not callable(getattr(pool, "map", None)):
        hint = f" For local processes, give workers={pool}." if isinstance(pool, int) else ""
        raise InputError(f"pool must be an executor or have a method map, unlike {pool!r}.{hint}")
    for name, given in others.items():
        if given is not None:
            raise InputError(f"{name}= does not go with pool=, whose processes are your own")


class UsersPool:
    """A pool that the user has made, with the model packed for its processes."""

    def __init__(self, pool: Any, subject: Any) -> None:
        self._pool, self._parcel = pool, Parcel(subject)
        self.takes_single_jobs = isinstance(pool, Executor)
        self._sent: set[Future[Any]] = set()
        self._workers: set[Any] = set()  # of a multiprocessing.Pool
        self._choose_how_to_send()
        self._stack = ExitStack()
        self._stack.enter_context(forks_keep_settings())  # a pool may start processes at any time

    @property
    def slots(self) -> int:
        """Pools have no common name for their size."""
        for name in ("size", "num_workers", "_max_workers", "_processes"):
            if isinstance(size := getattr(self._pool, name, None), int) and size > 0:
                return size
        return os.cpu_count() or 1

    def submit(self, job: Callable[..., Any], *args: Any, label: str = "") -> "Future[Any]":
        """Run job(subject, *args) on an executor."""
        future: Future[Any] = Future()

        def settle(sent: "Future[Any]") -> None:
            self._sent.discard(sent)
            try:
                answer = opened(sent.result())
            except Exception as error:
                answer = _fault(error)
            except BaseException as error:  # Ctrl-C in a worker, which must not end this thread
                answer = error
            if isinstance(answer, BaseException):
                future.set_exception(answer)
            else:
                future.set_result(answer)

        try:
            sent = self._pool.submit(run_task, (self._parcel, job, args))
        except Exception as error:
            raise _fault(error) from error
        self._sent.add(sent)
        sent.add_done_callback(settle)
        return future

    def map(self, job: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
        """The result or the error of each job."""
        tasks = [(self._parcel, job, args) for args in arguments]
        try:
            for _, answer in zip(tasks, self._answers(tasks), strict=True):
                yield opened(answer)
        except SweepError:
            raise
        except Exception as error:
            raise _fault(error) from error

    def close(self) -> None:
        """The pool itself stays open."""
        self._stack.close()
        for sent in list(self._sent):
            sent.cancel()

    def _choose_how_to_send(self) -> None:
        """The workers of loky, ipyparallel and Dask never import the script, so names fail."""
        (answer,) = self.map(_nothing, [()])
        if isinstance(answer, CannotLoad):
            try:
                self._parcel.send_by_value()
            except Exception as error:
                raise SweepError(f"{answer} Nor can it be sent by value: {error}") from None

    def _answers(self, tasks: list[Any]) -> Iterator[Any]:
        if not hasattr(self._pool, "imap"):
            step = _ROUNDS * self.slots
            for first in range(0, len(tasks), step):
                yield from self._pool.map(run_task, tasks[first : first + step])
        elif isinstance(getattr(self._pool, "_pool", None), list):
            yield from self._watched(tasks)
        else:
            yield from self._pool.imap(run_task, tasks)

    def _watched(self, tasks: list[Any]) -> Iterator[Any]:
        """A multiprocessing.Pool replaces a dead worker, and never answers the task that it had."""
        self._check_workers()
        answers = self._pool.imap(run_task, tasks)
        for _ in tasks:
            yield self._next_answer(answers)

    def _next_answer(self, answers: Any) -> Any:
        while True:
            try:
                return answers.next(_SECONDS_BETWEEN_LOOKS)
            except Exception as error:
                if type(error).__name__ != "TimeoutError":  # Pool's forks each have their own
                    raise
            self._check_workers()

    def _check_workers(self) -> None:
        may_retire = getattr(self._pool, "_maxtasksperchild", None) is not None
        self._workers.update(self._pool._pool)
        for worker in list(self._workers):
            code = worker.exitcode
            if code == 0 and may_retire:
                self._workers.remove(worker)
            elif code is not None:
                cause = f"exit code {code}" if code >= 0 else f"signal {-code}"
                raise SweepError(
                    f"a process of the pool died ({cause}). For a model that may crash, give "
                    'workers= in place of pool=, with on_failure="reject".'
                )


def _nothing(subject: Any) -> None:
    """A job that only has the model loaded."""


def _fault(error: Exception) -> SweepError:
    """Of the pool, which says nothing about the point."""
    return SweepError(f"the pool failed: {error!r}")
