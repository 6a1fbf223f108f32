"""Every exact evaluation is looked up, or else made, counted, stored, and judged if it fails."""

import functools
import math
import statistics
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Protocol

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.errors import InputError, SamplingError
from daslice.kernels.inference.oracle import OutOfCalls
from daslice.kernels.surrogates.density import Level, Values
from daslice.kernels.target.failures import advise, is_domain_error, is_failure
from daslice.workflows.inference.checkpoint import Ledger
from daslice.workflows.inference.dispatch import MOST_THREADS, Dispatch
from daslice.workflows.inference.journal import CHECK, FAILED, FINE, Call, Journal
from daslice.workflows.inference.likelihoods import Returned, Solved
from daslice.workflows.inference.model import InferredModel
from daslice.workflows.inference.solver import StoredSolver
from daslice.workflows.inference.table import Entry, EvaluationTable
from daslice.workflows.inference.verification import two_values

_MANY_EXTRAS = 2500  # numbers a call, of which a usual run stores 100 MB


class Reporter(Protocol):
    """Shows a run's progress."""

    def phase(self, name: str) -> None: ...
    def calls(self, count: int) -> None: ...
    def reached(self, n_eff: float, seconds_left: float) -> None: ...
    def error(self, bound: float) -> None: ...
    def note(self, text: str) -> None: ...


class Storage(Protocol):
    """Keeps a run's evaluations: its folder, or a sweep's snapshot."""

    journal: Journal

    def update(self, **entries: Any) -> None: ...


class Calls:
    """The `Oracle` of a real run."""

    def __init__(
        self,
        model: InferredModel,
        folder: Storage | None,
        dispatch: Dispatch | None,
        users_threads: Callable[[], AbstractContextManager[Any]],
        budget: float,
        reporter: Reporter,
    ) -> None:
        """Without `dispatch`, the model runs in this process, under `users_threads`."""
        self._model, self._space, self._folder = model, model.space, folder
        self._dispatch, self._users_threads = dispatch, users_threads
        self.budget, self._tick, self._note = budget, reporter.calls, reporter.note
        self.dim, self.prior = model.space.dim, model.space.prior
        self.levels: Sequence[Level] = model.cheap_levels(self._count_cheap_call)
        self.circles, self.cut_circles = model.space.circles, model.space.cut_circles
        self.parameters = model.space.rows
        self.ledger = Ledger()
        self.table = EvaluationTable(model.costly_elements, folder.journal if folder else None)
        self.solver = StoredSolver(model, model.forward, self.table) if model.forward else None
        self.has_residuals = model.has_residuals
        self.has_paid = False  # for an evaluation that was not stored
        # Whether a point has been evaluated twice. Opening a stored run has done that.
        self.has_repeated = bool(folder and folder.journal.count)
        self.errors: dict[bytes, BaseException] = {}  # of failures that were let pass for now
        self._seconds: deque[float] = deque(maxlen=500)
        self._lock, self._is_stopped = threading.Condition(), False
        self._in_flight: set[bytes] = set()  # the keys of calls
        self._has_described_extras = False
        model.quantities.watch(lambda: self.calls * self.exact_seconds(), reporter.note)
        self._starts = {row.tobytes() for row in model.space.rows(model.space.starts())}

    @property
    def calls(self) -> int:
        return self.ledger.calls

    @property
    def calls_left(self) -> float:
        return max(self.budget - self.ledger.calls, 0)

    @property
    def failed(self) -> Array:
        return np.reshape(self.ledger.failed, (-1, len(self._space.labels)))

    def evaluate(self, points: Array, with_residuals: bool = False) -> Values:
        """A point is free if the table has it, or one that differs only in nuisance parameters."""
        rows = self._space.rows(points) if len(points) else points
        inside = np.flatnonzero(np.isfinite(rows).all(axis=1)).tolist()  # any prior's support
        with self._paying(rows, inside) as (new, ahead):
            found = dict(zip(new, self._paid(rows[new]), strict=True))
        if stored := [index for index in inside if index not in found]:
            with self._users_threads() if self._dispatch is None else nullcontext():
                found |= {index: self._looked_up(rows[index], index in ahead) for index in stored}
        values = np.full(len(rows), -math.inf)
        values[list(found)] = [call.value for call in found.values()]
        with self._lock:
            self.ledger.failed += [rows[k].tolist() for k in inside if found[k].status == FAILED]
            self._seconds += [call.seconds for call in found.values() if call.seconds]
        self.note_best(rows, values)
        self._tick(self.ledger.calls)
        if not (with_residuals and self.has_residuals and self.solver):
            return Values(values)
        outputs = np.full((len(rows), self.solver.size), np.nan)
        fine = [index for index, call in found.items() if call.status == FINE]
        outputs[fine] = self.table.at(rows[fine], self.solver.size)
        return Values(values, self.solver.residuals(outputs, points))

    def note_best(self, rows: Array, values: Array) -> None:
        """At the first finite value, the quantities are tried, so that a slip in them shows."""
        with self._lock:
            ledger, before = self.ledger, self.ledger.best_value
            if not values.max(initial=-math.inf) > before:
                return
            ledger.best_row, ledger.best_value = rows[values.argmax()].tolist(), float(values.max())
        if before == -math.inf:
            self._model.quantities.try_at(rows[values.argmax()])

    def each(self, task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        dispatch = self._dispatch

        def quietly(item: Any) -> Any:
            assert dispatch
            try:
                with np.errstate(all="ignore"):
                    return task(item)
            finally:
                dispatch.add_tasks(-1)

        threads = ThreadPoolExecutor(max(1, min(len(items), MOST_THREADS)), "daslice")
        try:
            if dispatch is None:
                return list(map(task, items))
            dispatch.add_tasks(len(items) - 1)  # this thread only waits meanwhile
            try:
                futures = [threads.submit(quietly, item) for item in items]
                self._wait_for(futures)
            finally:
                dispatch.add_tasks(1)
            return [future.result() for future in futures]
        except BaseException as error:
            self._is_stopped = not isinstance(error, OutOfCalls | SamplingError)
            raise
        finally:
            threads.shutdown(wait=False)

    def exact_seconds(self) -> float:
        return statistics.median(self._seconds or [0.0])

    def fresh(self, row: Array) -> Call:
        """One evaluation that is neither looked up nor stored."""
        if self._dispatch is None:
            with self._users_threads():
                return self._judged(row, functools.partial(self._model.call, row))
        answer = self._dispatch.submit(row[None])[0]
        while self._dispatch.pending([answer]):
            pass
        return self._judged(row, answer.result)

    def repeat_the_best(self) -> None:
        """Warn of a likelihood that gives two values for one point."""
        ledger, self.has_repeated = self.ledger, True
        if self.calls_left < 1:
            return
        row, ledger.calls = np.array(ledger.best_row), ledger.calls + 1
        again = self.fresh(row)
        if self._folder:
            self._folder.journal.append(row, again._replace(status=CHECK))
        if text := two_values(self._space.show(row), ledger.best_value, again.value):
            ledger.notes.append(text)
            self._note(text)

    def succeeds_now(self, row: Array) -> bool:
        """Try a point again that had failed. A success replaces its entry."""
        assert self._folder
        call = self.fresh(row)
        if call.status == FINE:
            self._keep(row, call)
        else:
            self._folder.journal.append(row, call._replace(status=CHECK))
        return call.status == FINE

    @contextmanager
    def _paying(self, rows: Array, indices: list[int]) -> Iterator[tuple[list[int], set[int]]]:
        """Count the rows that need a call, and those of a step that is being made again.

        Yields the indices of both kinds.
        """
        firsts: dict[bytes, int] = {}
        for index in indices:
            firsts.setdefault(self.table.key(rows[index]), index)
        with self._lock:
            self._lock.wait_for(lambda: self._in_flight.isdisjoint(firsts))
            new = {
                key: k for key, k in firsts.items() if not self._serves(self.table.find(rows[k]))
            }
            ahead = {k for key, k in firsts.items() if self.table.is_ahead(key) and key not in new}
            if self._is_stopped or len(new) + len(ahead) > self.calls_left:
                raise OutOfCalls
            self.table.catch_up(firsts)
            self.ledger.calls += len(new) + len(ahead)
            self._in_flight.update(new)
        try:
            yield list(new.values()), ahead
        finally:
            with self._lock:
                self._in_flight.difference_update(new)
                self._lock.notify_all()

    def _serves(self, entry: Entry | None) -> bool:
        """A solve that was stored without its outputs must be made again."""
        return entry is not None and not (self.solver and entry.status == FINE and not entry.place)

    def _looked_up(self, row: Array, is_counted_anew: bool) -> Call:
        """Under a forward model, the cheap likelihood is applied to the stored outputs."""
        entry, forward = self.table.find(row), self._model.forward
        assert entry
        if forward and entry.place:
            solved = Solved(entry.place.numbers(), entry.seconds, forward.layout)
            return self._judged(row, lambda: solved)._replace(extras=None)
        return Call(entry.status if is_counted_anew else FINE, entry.value, entry.seconds)

    def _paid(self, rows: Array) -> list[Call]:
        if not len(rows):
            return []
        self.has_paid = True
        if self._dispatch:
            futures = list(map(self._kept_on_arrival, rows, self._dispatch.submit(rows)))
            self._wait_for(futures, lambda left: self._tick(self.ledger.calls - left))
            return [future.result() for future in futures]
        found = []
        with self._users_threads():
            for row in rows:
                found.append(self._kept(row, functools.partial(self._model.call, row)))
                self._tick(self.ledger.calls - len(rows) + len(found))
        return found

    def _wait_for(self, futures: "list[Future[Any]]", tick: Callable[[int], Any] = int) -> None:
        """Errors end it, but not `OutOfCalls`: what the others paid for must reach the journal."""
        assert self._dispatch
        waiting = set(futures)
        while waiting:
            before, waiting = waiting, self._dispatch.pending(waiting)
            for future in before - waiting:
                if not isinstance(future.exception(), OutOfCalls):
                    future.result()
            tick(len(waiting))

    def _kept_on_arrival(self, row: Array, sent: "Future[Returned]") -> "Future[Call]":
        """By whichever thread the answer arrives in, so at once."""
        outcome: Future[Call] = Future()

        def settle(answer: "Future[Returned]") -> None:
            try:
                outcome.set_result(self._kept(row, answer.result))
            except BaseException as error:
                outcome.set_exception(error)

        sent.add_done_callback(settle)
        return outcome

    def _kept(self, row: Array, call: Callable[[], Returned]) -> Call:
        outcome = self._judged(row, call)
        self._keep(row, outcome)
        return outcome._replace(extras=None)  # a batch of them may not fit into memory

    def _keep(self, row: Array, call: Call) -> None:
        if call.extras is not None:
            self._describe_extras()
        self.table.add(row, call)

    def _describe_extras(self) -> None:
        with self._lock:
            if self._has_described_extras:
                return
            if self._folder:
                self._folder.update(extras=self._model.extras_form)
            self._has_described_extras = True
        if (size := self._model.extras_size) >= _MANY_EXTRAS:
            where = "out=" if self._folder else f"a temporary file in {tempfile.gettempdir()}"
            self._note(
                f"Each call returns {size:,} numbers, which are kept in {where}. "
                f"That takes {8e-3 * size:,.0f} MB of disk for every 1,000 calls."
            )

    def _judged(self, row: Array, call: Callable[[], Returned]) -> Call:
        model, extras = self._model, None
        try:
            returned = call()
            if isinstance(returned, Solved):
                extras = model.outputs_of(returned)
                returned = model.answer_at(extras, row, returned.seconds)
            derived = model.derived_of(returned)
            extras = derived if extras is None else extras
            value, seconds, notes, _ = returned
            if value < math.inf:
                self.ledger.notes += [text for text in notes if text not in self.ledger.notes]
                return Call(FINE, value, seconds, extras)
            kind = "NaN" if math.isnan(value) else "+inf"
            cause = model.forward.explain(extras) if model.forward and extras is not None else None
            error: BaseException = SamplingError(
                f"the log-likelihood is {kind} at {self._space.show(row)}"
                f"{f', where {cause}' if cause else ''}. "
                "It must be finite, or -inf outside the support."
            )
            may_be_absurd = True
        except InputError as refusal:
            raise InputError(f"{refusal} at {self._space.show(row)}") from None
        except BaseException as raised:
            if not is_failure(raised):
                raise
            error, may_be_absurd = (
                raised,
                is_domain_error(raised, self.ledger.best_value > -math.inf),
            )
            error.add_note(f"The model was evaluated at {self._space.show(row)}")
        if not self._model.rejects_failures:
            advise(error)
            if not may_be_absurd or row.tobytes() in self._starts:
                raise error
        # Our own probes go where no posterior does, so the bulk decides whether this one counts.
        if len(self.errors) < 1000:
            self.errors[row.tobytes()] = error
        return Call(FAILED, -math.inf, 0.0, extras)

    def _count_cheap_call(self) -> None:
        self.ledger.approx_evals += 1
