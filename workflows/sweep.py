"""Run a plan on a cluster, segment by segment, and store what comes back."""

import heapq
import math
import pickle
import queue
import uuid
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import dask
from distributed import Future, KilledWorker

from daslice.kernels.errors import SweepError
from daslice.study.model.built import Model
from daslice.workflows.cluster.machine import require_same
from daslice.workflows.cluster.tasks import ModelCarrier, Request, Segment, advance_chain
from daslice.workflows.cluster.watch import ClusterWatch
from daslice.workflows.plan import Plan
from daslice.workflows.store.folder import Store
from daslice.workflows.store.stored_chain import StoredChain

_FIRST_SECONDS = 0.5  # every chain first runs this long, which shows how long all of it will take
_TASKS_A_WORKER = 2  # one running and one waiting, so that no worker idles while the driver writes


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
    alone: bool = False  # it was on a worker that died, and now runs with no other to blame


class Sweep:
    def __init__(
        self, store: Store, name: str, plan: Plan, model: Model, watch: ClusterWatch
    ) -> None:
        self._store, self._name, self._plan, self._model = store, name, plan, model
        self._watch, self._client = watch, watch.client
        # Dask would answer a key that it has seen before with the old result.
        self._token = f"daslice-{uuid.uuid4().hex}"
        self._untried = deque(plan.chains)
        self._begun: list[tuple[float, int, _Job]] = []  # a heap, longest first
        self._suspects: deque[_Job] = deque()
        self._running: dict[Future, _Job] = {}
        self._answers: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._submitted = self._finished = self._timed = 0
        self._seconds_spent = self._seconds_known_left = 0.0

    def run(self) -> Iterator[Progress]:
        """Yields a few times a second. Call `stop` if it is not run to its end."""
        self._watch.look()
        carrier = ModelCarrier(self._model.bundle, self._model.probe)
        self._watch.ask(lambda: self._client.register_plugin(carrier, name=self._token), 600)
        while self._untried or self._begun or self._suspects or self._running:
            self._watch.look()
            self._fill()
            with suppress(queue.Empty):
                self._receive(self._answers.get(timeout=0.25))
            yield self._progress()
        self.stop()

    def stop(self) -> None:
        for future in self._running:
            future.release()
        with suppress(SweepError, ValueError):  # taking the model away ends the running tasks
            self._watch.ask(lambda: self._client.unregister_worker_plugin(self._token), 2)

    def _fill(self) -> None:
        while len(self._running) < _TASKS_A_WORKER * len(self._watch.workers):
            if any(job.alone for job in self._running.values()):
                return
            if self._untried:
                self._submit(self._new_job(self._untried.popleft()))
            elif self._begun:
                self._submit(heapq.heappop(self._begun)[2])
            elif self._suspects and not self._running:
                self._submit(self._suspects.popleft())
            else:
                return

    def _new_job(self, chain: StoredChain) -> _Job:
        study, draws = self._plan.study, self._plan.draws(chain)
        thin = max(chain.thin, study.thinning(draws, len(self._model.problem.x0)))
        return _Job(chain, draws, thin, study.burn_in + draws - chain.steps)

    def _submit(self, job: _Job) -> None:
        study, cell = self._plan.study, job.chain.cell
        variant = study.variant(cell.sampler)
        request = Request(
            self._token,
            variant.levels(cell.h, study.h_ref),
            variant.method,
            cell.entropy(self._name),
            study.burn_in,
            job.draws,
            job.thin,
            min(job.seconds, study.checkpoint_seconds),
            job.chain.snapshot(),
        )
        self._submitted += 1
        # As bytes, so that Dask neither searches the request nor unpickles it on the scheduler.
        task = dask.delayed(advance_chain)(
            pickle.dumps(request), dask_key_name=(self._token, self._submitted)
        )
        future = self._client.compute(task, priority=min(job.priority, 1e18))
        self._running[future] = job
        future.add_done_callback(self._answers.put)

    def _receive(self, future: Future) -> None:
        job = self._running[future]
        try:
            segment = self._watch.result(future)
        except KilledWorker:
            segment = Segment(error="the worker died each time that it ran this cell")
            if not job.alone:
                job.alone, segment = True, None
        del self._running[future]
        future.release()
        if segment is None:
            self._requeue(job)
        else:
            self._store_segment(job, segment)

    def _store_segment(self, job: _Job, segment: Segment) -> None:
        chain = job.chain
        require_same(segment.installation, f"that ran {chain.cell}")
        timed = not math.isnan(job.seconds_a_step)
        self._seconds_known_left -= job.seconds_a_step * job.steps_left if timed else 0.0
        self._timed += not timed
        if segment.error is not None:
            self._store.record_failure(chain.cell, segment.error)
            self._finished += 1
            return
        steps = int(segment.snapshot["steps"]) - chain.steps
        job.steps_left -= steps
        job.seconds_a_step = segment.seconds / max(steps, 1)
        self._seconds_spent += segment.seconds
        self._seconds_known_left += job.seconds_a_step * job.steps_left
        self._store.clear_failure(chain.cell)
        if job.steps_left == 0:
            chain.finish(segment.trace, job.thin, segment.snapshot, segment.costs)
            self._finished += 1
            return
        if steps:
            chain.checkpoint(segment.trace, job.thin, segment.snapshot)
        job.priority = job.priority if timed else job.seconds_a_step * job.steps_left
        job.seconds, job.alone = min(6 * job.seconds, 1e6), False
        self._requeue(job)

    def _requeue(self, job: _Job) -> None:
        if job.alone:
            self._suspects.append(job)
        else:
            heapq.heappush(self._begun, (-job.priority, id(job), job))

    def _progress(self) -> Progress:
        known = self._seconds_spent + self._seconds_known_left
        if known <= 0:
            return Progress(self._finished, 0.0, None)
        total = known * len(self._plan.chains) / self._timed
        left = max(total - self._seconds_spent, 0.0) / max(len(self._watch.workers), 1)
        return Progress(self._finished, self._seconds_spent / total, left)
