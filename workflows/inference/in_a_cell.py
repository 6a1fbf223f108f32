"""`infer` as the method of a sweep's cell. Its snapshot holds its journal and its state."""

import json
import math
import tempfile
import time
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, nullcontext
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from daslice.kernels.arrays import Array, Arrays
from daslice.kernels.inference import policy
from daslice.kernels.inference.settings import Goal, Settings
from daslice.kernels.inference.state import State
from daslice.kernels.outside import trace_of
from daslice.kernels.target.failures import Crashed
from daslice.study.model import host
from daslice.study.model.built import Model
from daslice.workflows.cluster.guard import journal_entries, journal_key, shown
from daslice.workflows.cluster.inside import Surroundings
from daslice.workflows.cluster.pieces import MachineTime, Order
from daslice.workflows.cluster.segment import Piece
from daslice.workflows.inference.calls import Calls
from daslice.workflows.inference.checkpoint import Checkpoint, Ledger, packed, unpacked
from daslice.workflows.inference.journal import CHECK, Journal
from daslice.workflows.inference.likelihoods import Returned
from daslice.workflows.inference.model import InferredModel
from daslice.workflows.inference.result import result_of
from daslice.workflows.inference.resuming import give_stored
from daslice.workflows.inference.run import own_arithmetic
from daslice.workflows.inference.sampling import Sampling
from daslice.workflows.inference.space import Space
from daslice.workflows.inference.table import Entry, Stored

# A cell's draws must not depend on a timing, so each approximation counts as this much faster.
_ASSUMED_SPEED = 16.0
_WORK_A_SNAPSHOT = 10  # times as long as the last snapshot took


@dataclass
class _Spent:
    """Seconds since the first kept draw, and before it."""

    cpu_time: float = 0.0
    wall_time: float = 0.0
    burn_in_cpu_time: float = 0.0


class InferenceInCell:
    """Runs until its chains have the cell's draws between them, and lays them end to end."""

    def __init__(
        self,
        model: Model,
        levels: list[float],
        entropy: tuple[int, ...],
        order: Order,
        snapshot: Arrays | None,
        here: Surroundings,
    ) -> None:
        before, stack = snapshot or {}, ExitStack()
        weakref.finalize(self, stack.close)
        self._model, self._order, self._time = model, order, MachineTime(before)
        self._spent = _Spent(**json.loads(before["spent"].item())) if before else _Spent()
        self._snapshot_seconds = 0.0
        self._inferred = _GuardedModel(model, levels, order.rejects, here)
        self._storage = _SnapshotStorage(before, self._inferred, stack)
        calls = Calls(self._inferred, self._storage, None, nullcontext, math.inf, _Silent())
        settings = Settings(level_speeds=(_ASSUMED_SPEED,) * len(calls.levels))
        self._outside = {"oracle": calls, "settings": settings, "solver": calls.solver}
        self._outside |= {f"level {k}": level for k, level in enumerate(calls.levels)}
        self._outside = {name: part for name, part in self._outside.items() if part is not None}
        goal = Goal(int.from_bytes(entropy[:7]), order.draws, None)
        with own_arithmetic(None):
            start = self._resumed(before, calls, goal, settings)
        self._sampling = Sampling(self._inferred, calls, start, _Silent())

    def advance(self, seconds: float) -> Piece:
        began = time.perf_counter()
        deadline = began + max(seconds, _WORK_A_SNAPSHOT * self._snapshot_seconds)
        with own_arithmetic(None):
            while not self._has_all_draws():
                self._step()
                if time.perf_counter() >= deadline:
                    break
            is_last = self._has_all_draws()
            trace, costs = self._outcome() if is_last else ({}, {})
        ended = time.perf_counter()
        self._time.seconds += ended - began
        snapshot = self._snapshot()
        self._snapshot_seconds = time.perf_counter() - ended
        return Piece(trace, snapshot, costs | self._time.costs(), ended - began, is_last)

    def _resumed(self, before: Arrays, calls: Calls, goal: Goal, settings: Settings) -> Checkpoint:
        """The state of another version is of no use, but its evaluations are."""
        space, stored = self._inferred.space, list(self._storage.evaluations())
        calls.table.load(stored)
        if before and (cached := unpacked(before["inference"].tobytes(), self._outside)):
            calls.ledger = cached.ledger
            calls.has_repeated = bool(cached.state.search.multistart.optima)
            calls.cut_circles(cached.state.evaluations.circles.cuts)
            return cached
        state = State.new(calls, goal, settings, space.starts(), len(stored))
        calls.ledger = Ledger(calls=len(stored))
        give_stored(state, calls, space, stored)
        return Checkpoint(state, calls.ledger)

    def _has_all_draws(self) -> bool:
        state = self._sampling.state
        draws = state.steps * state.chains.count if state.chains else 0
        return draws >= self._order.draws and policy.next_step(state) == policy.Step.SAMPLE

    def _step(self) -> None:
        if not self._sampling.state.steps:  # so far, all was learning
            self._spent = _Spent(
                burn_in_cpu_time=self._spent.burn_in_cpu_time + self._spent.cpu_time
            )
        cpu, wall = time.thread_time(), time.perf_counter()
        self._sampling.advance()
        self._spent.cpu_time += time.thread_time() - cpu
        self._spent.wall_time += time.perf_counter() - wall

    def _outcome(self) -> tuple[Arrays, dict[str, Any]]:
        sampling, parameters, draws = self._sampling, self._model.parameters, self._order.draws
        ledger, found = sampling.calls.ledger, sampling.row_draws()
        assert found
        chains, _, size = found.rows.shape
        rows = found.rows[:, : -(-draws // chains)].reshape(-1, size)[:draws]
        states = parameters.coordinates_of_rows(rows) if parameters else rows
        return trace_of(states, self._model.quantities, self._order.thin), {
            **asdict(self._spent),
            "exact_evals": ledger.calls - ledger.learning_calls,
            "approx_evals": ledger.approx_evals,  # most may be the search's, and must show
            "burn_in_exact_evals": ledger.learning_calls,
            "failed_evals": len(ledger.failed),
            "doubts": result_of(sampling, draws).warnings,
        }

    def _snapshot(self) -> Arrays:
        state = Checkpoint(self._sampling.state, self._sampling.calls.ledger)
        return {
            "steps": np.array(0),  # of the trace, which comes at the end
            "inference": np.frombuffer(packed(state, self._outside), np.uint8),
            "spent": np.array(json.dumps(asdict(self._spent))),
            **self._storage.snapshot(),
            **self._time.snapshot(),
        }


class _GuardedModel(InferredModel):
    """Shows each exact call to the process's owner, which times it and notes if it crashes."""

    def __init__(
        self, model: Model, levels: list[float], rejects: bool, here: Surroundings
    ) -> None:
        space = Space(model.given.prior, model.given.x0)
        super().__init__(model, levels, space, None, rejects, identity=lambda: None)
        self._status, self._crashed = here.status, journal_entries(here.journal)
        self._call: Any = shown(here.status, super().call, 0, takes_x=space.named is None)  # type: ignore[arg-type]

    def call(self, row: Array) -> Returned:
        self._status.header[1] = key = journal_key(row, 0)
        if key in self._crashed:
            raise Crashed("the model crashed or ran out of time")
        return self._call(row)


class _SnapshotStorage:
    """Stands in for an inference's folder."""

    def __init__(self, snapshot: Arrays, model: InferredModel, stack: ExitStack) -> None:
        folder = stack.enter_context(tempfile.TemporaryDirectory(dir=host.scratch))
        self._path, self._model = Path(folder, "evaluations.bin"), model
        if snapshot:
            self._path.write_bytes(snapshot["journal"].tobytes())
            model.adopt_extras(json.loads(snapshot["extras"].item()) or {})
        self.journal = stack.enter_context(Journal(self._path, model.space.row_size))

    def update(self, **entries: Any) -> None:
        """The form of the extras is read from the model instead."""

    def evaluations(self) -> Iterator[Stored]:
        records = self.journal.stored
        for k in np.flatnonzero(records.statuses != CHECK):
            status, value, seconds = int(records.statuses[k]), records.values[k], records.seconds[k]
            yield Stored(records.rows[k], Entry(status, value, seconds, records.places[k]))

    def snapshot(self) -> Arrays:
        return {
            "journal": np.fromfile(self._path, np.uint8),
            "extras": np.array(json.dumps(self._model.extras_form)),
        }


class _Silent:
    """A sweep shows its own progress, and the warnings come with the result."""

    def phase(self, name: str) -> None: ...
    def calls(self, count: int) -> None: ...
    def reached(self, n_eff: float, seconds_left: float) -> None: ...
    def error(self, bound: float) -> None: ...
    def note(self, text: str) -> None: ...
