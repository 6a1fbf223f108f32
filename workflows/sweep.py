"""Run a plan on a cluster, segment by segment, and store what comes back."""

import heapq
import math
import queue
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from daslice.kernels.chain import join
from daslice.study.prepared import Prepared
from daslice.workflows.cell_job import errand_for
from daslice.workflows.cluster.evaluator import Evaluator
from daslice.workflows.cluster.segment import Errand, Segment, advance_cell
from daslice.workflows.cluster.tasks import TaskName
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
    errand: Errand
    thin: int
    seconds: float = _FIRST_SECONDS  # that its next segment may take
    seconds_spent: float = 0.0
    seconds_left: float | None = None  # once it has been timed
    priority: float = math.inf


class Sweep:
    """Chooses which chain goes next, and for how long. The evaluator's subject is `part`'s code."""

    def __init__(self, store: Store, plan: Plan, part: Prepared, evaluator: Evaluator) -> None:
        self._store, self._plan, self._part, self._evaluator = store, plan, part, evaluator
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
        part, cell = self._part, chain.cell
        draws = self._plan.steps(chain) - part.study.burn_in
        thin = max(chain.thin, part.study.thinning(draws, part.facts_at(cell.point).dim))
        return _Job(chain, errand_for(part, self._plan.manifest.name, cell, draws, thin), thin)

    def _submit(self, job: _Job) -> None:
        future = self._evaluator.steer(
            advance_cell,
            job.errand,
            job.chain.snapshot(),
            min(job.seconds, self._part.study.checkpoint_seconds),
            name=TaskName(f"{self._part.name}-{job.chain.cell.sampler}", job.errand.label),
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
        chain, steps_before, is_first = job.chain, job.chain.steps, job.seconds_left is None
        self._timed += is_first
        self._seconds_known_left -= job.seconds_left or 0.0
        self._seconds_spent += segment.seconds
        job.seconds_spent += segment.seconds
        self._keep(job, segment)
        if segment.error is not None or segment.is_last:
            self._finished += 1
            return
        steps, steps_left = chain.steps - steps_before, self._plan.steps(chain) - chain.steps
        # Where no step shows the pace, the best guess is that half of the time is spent.
        job.seconds_left = segment.seconds * steps_left / steps if steps else job.seconds_spent
        self._seconds_known_left += job.seconds_left
        job.priority = job.seconds_left if is_first else job.priority
        job.seconds = min(6 * job.seconds, 1e6)
        heapq.heappush(self._begun, (-job.priority, id(job), job))

    def _keep(self, job: _Job, segment: Segment) -> None:
        chain = job.chain
        if segment.traces:
            assert segment.snapshot is not None
            self._store.clear_failure(chain.cell)
            if segment.is_last:
                chain.finish(join(segment.traces), job.thin, segment.snapshot, segment.costs)
            else:
                chain.checkpoint(join(segment.traces), job.thin, segment.snapshot)
        if segment.error is not None:
            self._store.record_failure(chain.cell, str(segment.error))

    def _progress(self) -> Progress:
        known = self._seconds_spent + self._seconds_known_left
        if known <= 0:
            return Progress(self._finished, 0.0, None)
        total = known * len(self._plan.chains) / self._timed
        left = max(total - self._seconds_spent, 0.0) / self._evaluator.slots
        return Progress(self._finished, self._seconds_spent / total, left)
