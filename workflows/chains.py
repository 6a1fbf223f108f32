"""Run the chains of `sample`, keeping their draws as they are made."""

import pickle
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from threadpoolctl import threadpool_limits

from daslice.kernels.arrays import Array, Arrays
from daslice.kernels.chain import Chain, ChainSpec, join
from daslice.kernels.outside import AnyChain
from daslice.kernels.target.failures import advise_if_evaluating, with_failures
from daslice.workflows.cluster.evaluator import Evaluator
from daslice.workflows.cluster.inside import Raised
from daslice.workflows.cluster.pieces import GuardedChain, Order
from daslice.workflows.cluster.segment import Errand, Segment, advance_chain
from daslice.workflows.cluster.shared_status import SharedStatus
from daslice.workflows.cluster.stragglers import Stragglers
from daslice.workflows.cluster.tasks import TaskName

_SECONDS_A_PIECE, _SECONDS_A_TASK = 0.2, 2.0


@dataclass
class Made:
    """What there is of one chain."""

    traces: list[Arrays] = field(default_factory=list)
    costs: dict[str, Any] = field(default_factory=dict)
    snapshot: Arrays | None = None
    steps: int = 0

    def result(self) -> tuple[Arrays, dict[str, Any]]:
        self.traces = [trace := join(self.traces)]
        return trace, with_failures(self.costs, self.snapshot or {}, trace["x"])


class Chains:
    def __init__(
        self, specs: list[ChainSpec], draws: int, rejects: bool, progress: Callable[[int], Any]
    ) -> None:
        self._specs, self._draws, self._rejects, self._progress = specs, draws, rejects, progress
        self._last = specs[0].burn_in + draws
        self.made = [Made() for _ in specs]

    def run_here(self, threads: int | None, note: Callable[[str], None]) -> None:
        stragglers = Stragglers(note, "a step from")
        with threadpool_limits(threads):
            for index, made in enumerate(self.made):
                chain, advance = self._start_here(index)
                with _watched(stragglers, f"chain {index}", made, lambda c=chain: c.x):  # type: ignore[misc]
                    while made.steps < self._last:
                        self._add(made, *advance(_SECONDS_A_PIECE if made.steps else 0.0))

    def run_on(self, evaluator: Evaluator) -> None:
        """The evaluator's subject is the list of specs."""
        answers: queue.SimpleQueue[tuple[int, Future[Segment]]] = queue.SimpleQueue()

        def submit(index: int) -> None:
            order = pickle.dumps((index, Order(self._draws, rejects=self._rejects)))
            errand = Errand(order, f"chain {index}", self._rejects)
            task = errand, self.made[index].snapshot, _SECONDS_A_TASK
            future = evaluator.steer(advance_chain, *task, name=TaskName("sample", errand.label))
            future.add_done_callback(lambda done: answers.put((index, done)))

        for index in range(len(self.made)):
            submit(index)
        unfinished = len(self.made)
        while unfinished:
            index, future = answers.get()
            segment = future.result()
            if segment.traces:
                trace, made = join(segment.traces), self.made[index]
                self._add(made, trace, segment.costs, segment.snapshot, segment.steps)
            if error := segment.error:
                raise error.original() if isinstance(error, Raised) else error
            if segment.steps < self._last:
                submit(index)
            else:
                unfinished -= 1

    def _start_here(self, index: int) -> tuple[AnyChain, Callable[[float], tuple[Any, ...]]]:
        if self._rejects:
            order = Order(self._draws, rejects=True)
            guarded = GuardedChain(self._specs[index], order, None, SharedStatus(-1), None)

            def advance_guarded(seconds: float) -> tuple[Any, ...]:
                piece = guarded.advance(seconds)
                return piece.trace, piece.costs, piece.snapshot, guarded.chain.steps

            return guarded.chain, advance_guarded
        chain = Chain(self._specs[index])

        def advance(seconds: float) -> tuple[Any, ...]:
            try:
                return chain.advance(self._draws, 1, seconds), chain.costs(), None, chain.steps
            except Exception as error:
                advise_if_evaluating(error)
                raise

        return chain, advance

    def _add(
        self, made: Made, trace: Arrays, costs: dict[str, Any], snapshot: Arrays | None, steps: int
    ) -> None:
        before, made.costs, made.snapshot, made.steps = made.steps, costs, snapshot, steps
        made.traces.append(trace)
        self._progress(steps - before)


@contextmanager
def _watched(
    stragglers: Stragglers, label: str, made: Made, state: Callable[[], Array]
) -> Iterator[None]:
    """Look from a thread, at whole steps: that costs an evaluation nothing."""
    ended, watch = threading.Event(), stragglers.watch(label)

    def look() -> None:
        while not ended.wait(0.5):
            watch.look(2 * made.steps + 1, state)

    threading.Thread(target=look, daemon=True).start()
    try:
        yield
        watch.finish()
    finally:
        ended.set()
