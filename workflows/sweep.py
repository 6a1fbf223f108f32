"""Run a plan on a cluster, segment by segment, and store what comes back."""

import heapq
import math
import pickle
import queue
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from daslice.kernels.chain import ChainSpec, join
from daslice.kernels.method import Method
from daslice.kernels.target.by_name import in_users_units
from daslice.study.model.built import Model
from daslice.workflows.cluster.evaluator import Evaluator
from daslice.workflows.cluster.pieces import Order
from daslice.workflows.cluster.segment import Segment, advance_chain
from daslice.workflows.cluster.where import WorkerLost
from daslice.workflows.plan import Plan
from daslice.workflows.store.folder import Store
from daslice.workflows.store.stored_chain import StoredChain

_FIRST_SECONDS = 0.5  # every chain first runs this long, which shows how long all of it will take


class Progress(NamedTuple):
    finished: int  # cells, failed ones included
    share_done: float
    seconds_left: float | None


@dataclass(slots=True)
class _Job:
    chain: StoredChain
    draws: int
    thin: int
    steps_left: int
    seconds: float = _FIRST_SECONDS
    seconds_a_step: float = math.nan
    priority: float = math.inf


@dataclass(frozen=True)
class _CellRecipe:
    levels: list[float]
    method: Method
    entropy: tuple[int, ...]
    burn_in: int

    def spec(self, model: Model) -> ChainSpec:
        target, x0 = model.target(self.levels, self.method), model.problem.x0
        return ChainSpec(target, self.method, x0, self.entropy, self.burn_in, model.quantities)


class Sweep:
    """Chooses which chain goes next, and for how long. The evaluator's subject is `model`."""

    def __init__(
        self, store: Store, name: str, plan: Plan, model: Model, evaluator: Evaluator
    ) -> None:
        self._store, self._name, self._plan, self._model = store, name, plan, model
        self._evaluator = evaluator
        self._untried = deque(plan.chains)
        self._begun: list[tuple[float, int, _Job]] = []  # a heap, longest first
        self._running: dict[Future[Segment], _Job] = {}
        self._answers: queue.SimpleQueue[Future[Segment]] = queue.SimpleQueue()
        self._finished = self._timed = 0
        self._seconds_spent = self._seconds_known_left = 0.0

    def run(self) -> Iterator[Progress]:
        """Yields a few times a second."""
        while self._untried or self._begun or self._running:
            while (self._untried or self._begun) and len(self._running) < self._evaluator.room:
                if self._untried:
                    self._submit(self._new_job(self._untried.popleft()))
                else:
                    self._submit(heapq.heappop(self._begun)[2])
            with suppress(queue.Empty):
                self._receive(self._answers.get(timeout=0.25))
            yield self._progress()

    def _new_job(self, chain: StoredChain) -> _Job:
        study, draws = self._plan.study, self._plan.draws(chain)
        thin = max(chain.thin, study.thinning(draws, len(self._model.problem.x0)))
        return _Job(chain, draws, thin, study.burn_in + draws - chain.steps)

    def _submit(self, job: _Job) -> None:
        study, cell = self._plan.study, job.chain.cell
        variant = study.variant(cell.sampler)
        levels, rejects = variant.levels(cell.h, study.h_ref), study.on_failure == "reject"
        recipe = _CellRecipe(levels, variant.method, cell.entropy(self._name), study.burn_in)
        shown = study.timeout is not None or not self._model.bundle.is_built_in
        future = self._evaluator.steer(
            advance_chain,
            pickle.dumps(Order(recipe, job.draws, job.thin, rejects, shown)),
            job.chain.snapshot(),
            min(job.seconds, study.checkpoint_seconds),
            rejects,
            str(cell),
            priority=job.priority,
        )
        self._running[future] = job
        future.add_done_callback(self._answers.put)

    def _receive(self, future: Future[Segment]) -> None:
        job = self._running.pop(future)
        try:
            segment = future.result()
        except WorkerLost as error:
            segment = Segment(None, error=error)
        timed = not math.isnan(job.seconds_a_step)
        self._seconds_known_left -= job.seconds_a_step * job.steps_left if timed else 0.0
        self._timed += not timed
        if segment.traces:
            self._store_steps(job, segment)
        if segment.error is not None:
            self._store.record_failure(
                job.chain.cell, in_users_units(str(segment.error), self._model.parameters)
            )
        if segment.error is not None or job.steps_left == 0:
            self._finished += 1
            return
        self._seconds_known_left += job.seconds_a_step * job.steps_left
        job.priority = job.priority if timed else job.seconds_a_step * job.steps_left
        job.seconds = min(6 * job.seconds, 1e6)
        heapq.heappush(self._begun, (-job.priority, id(job), job))

    def _store_steps(self, job: _Job, segment: Segment) -> None:
        chain, steps = job.chain, segment.steps - job.chain.steps
        assert segment.snapshot is not None
        job.steps_left -= steps
        job.seconds_a_step = segment.seconds / max(steps, 1)
        self._seconds_spent += segment.seconds
        self._store.clear_failure(chain.cell)
        if job.steps_left == 0:
            found = segment.costs.get("doubts", [])
            if parameters := self._model.parameters:
                found = [*found, *parameters.doubts(segment.snapshot["state"][: parameters.dim])]
                segment.costs["doubts"] = [in_users_units(text, parameters) for text in found]
            chain.finish(join(segment.traces), job.thin, segment.snapshot, segment.costs)
        elif steps:
            chain.checkpoint(join(segment.traces), job.thin, segment.snapshot)

    def _progress(self) -> Progress:
        known = self._seconds_spent + self._seconds_known_left
        if known <= 0:
            return Progress(self._finished, 0.0, None)
        total = known * len(self._plan.chains) / self._timed
        left = max(total - self._seconds_spent, 0.0) / self._evaluator.slots
        return Progress(self._finished, self._seconds_spent / total, left)
