"""How rows reach a model that is not simply called here: one by one, or gathered into batches."""

import itertools
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from typing import Any

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.errors import SweepError
from daslice.kernels.target.failures import is_failure
from daslice.workflows.inference.likelihoods import Returned

MOST_THREADS = 256
_TICK = 0.25  # seconds between updates of the progress line
_LINGER = 1.0  # seconds that gathered rows wait for a further task's
_MOST_ROWS = 1024  # in one call of a vectorized model

Answers = Iterable[tuple[int, Returned | BaseException]]  # by a row's index, in any order


class Dispatch:
    """A way to have rows evaluated elsewhere."""

    def submit(self, rows: Array) -> "list[Future[Returned]]":
        raise NotImplementedError

    def add_tasks(self, count: int) -> None:
        """So many more threads, or fewer, will submit rows and wait for them."""

    def pending(self, futures: "Collection[Future[Any]]") -> "set[Future[Any]]":
        """Wait a moment, and return those that are not done."""
        return wait(futures, _TICK, FIRST_EXCEPTION).not_done


class OneByOne(Dispatch):
    """A `Dispatch` that sends each row as a job of its own."""

    def __init__(self, submit: Callable[[Array], "Future[Returned]"]) -> None:
        self._submit = submit

    def submit(self, rows: Array) -> "list[Future[Returned]]":
        return list(map(self._submit, rows))


class Batches(Dispatch):
    """Once every task waits for rows, the thread that called `infer` evaluates them together."""

    def __init__(self, evaluate: Callable[[Array], Answers]) -> None:
        self._evaluate, self._owner = evaluate, threading.get_ident()
        self._changed, self._last_change = threading.Condition(), 0.0
        self._requests: list[list[tuple[Array, Future[Returned]]]] = []
        self._running: dict[int, Future[Returned]] = {}
        self._tasks, self._is_closed = 1, False

    def submit(self, rows: Array) -> "list[Future[Returned]]":
        request: list[tuple[Array, Future[Returned]]] = [(row, Future()) for row in rows]
        with self._changed:
            if self._is_closed:
                raise SweepError("the run has ended")
            self._requests.append(request)
            self._last_change = time.monotonic()
            self._changed.notify()
        return [future for _, future in request]

    def add_tasks(self, count: int) -> None:
        with self._changed:
            self._tasks += count
            self._changed.notify()

    def pending(self, futures: "Collection[Future[Any]]") -> "set[Future[Any]]":
        if threading.get_ident() != self._owner:
            return super().pending(futures)
        with self._changed:
            if not self._changed.wait_for(self._is_due, _TICK) or not self._requests:
                return wait(futures, 0.001).not_done
            # In an order that the threads' speed does not affect, since BLAS may round by it.
            gathered = sorted(itertools.chain(*self._requests), key=lambda one: one[0].tobytes())
            self._requests = []
        rows = np.array([row for row, _ in gathered])
        self._running = {index: future for index, (_, future) in enumerate(gathered)}
        del gathered  # a future holds its outputs, and a batch of them may not fit into memory
        for index, answer in self._evaluate(rows):
            future = self._running.pop(index)
            is_error = isinstance(answer, BaseException)
            (future.set_exception if is_error else future.set_result)(answer)  # type: ignore[arg-type]
        return wait(futures, 0).not_done

    def close(self) -> None:
        """Release the threads that still wait."""
        with self._changed:
            self._is_closed = True
        queued = [future for _, future in itertools.chain(*self._requests)]
        for future in [*self._running.values(), *queued]:
            future.set_exception(SweepError("the run has ended"))

    def _is_due(self) -> bool:
        is_late = bool(self._requests) and time.monotonic() > self._last_change + _LINGER
        return is_late or len(self._requests) >= min(self._tasks, MOST_THREADS)


def vectorized(
    evaluate_parts: Callable[[Sequence[Array]], Iterable[list[Returned] | BaseException]],
    slots: int,
    rows: Array,
) -> Answers:
    """A part for each slot. One that fails is halved until the points at fault are found."""
    count = min(len(rows), max(slots, -(-len(rows) // _MOST_ROWS)))
    parts = np.array_split(np.arange(len(rows)), count)
    while parts:
        failed = []
        for part, answers in zip(parts, evaluate_parts([rows[p] for p in parts]), strict=True):
            if not isinstance(answers, BaseException):
                yield from zip(part.tolist(), answers, strict=True)
            elif len(part) > 1 and is_failure(answers):
                failed += np.array_split(part, 2)
            else:
                yield from zip(part.tolist(), itertools.repeat(answers))
        parts = failed


def results_or_errors(calls: Iterable[Callable[[], Any]]) -> Iterator[Any]:
    for one in calls:
        try:
            yield one()
        except (Exception, SystemExit) as error:
            yield error
