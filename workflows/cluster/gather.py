"""The one loop that submits tasks to Dask and gathers their answers."""

import asyncio
import contextvars
import itertools
import pickle
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from typing import Any

import dask
from distributed import Client, KilledWorker

from daslice.kernels.errors import SweepError
from daslice.workflows.cluster import worker
from daslice.workflows.cluster.inside import Shipment
from daslice.workflows.cluster.tasks import TaskName, portable
from daslice.workflows.cluster.watch import ClusterWatch
from daslice.workflows.cluster.where import WorkerLost

_TASKS_A_SLOT = 2  # one running and one waiting, so that no worker idles while the driver writes
_TASKS_TO_GROW_ON = 200  # an adaptive cluster asks for as many workers as it sees work for
_MOST_LOST_TASKS = 3
_SECONDS_BETWEEN_LOOKS = 0.5
_DELIVERY_SECONDS, _GOODBYE_SECONDS = 600, 8


class DaskPool:
    """The model goes straight to each worker, so that the scheduler keeps nothing of a driver."""

    def __init__(
        self,
        client: Client,
        shipment: Shipment,
        timeout: float | None,
        wait: float,
        note: Callable[[str], None],
    ) -> None:
        self._client, self._watch = client, ClusterWatch(client, wait, note)
        self._delivery = pickle.dumps((shipment, timeout))
        self._run, self._numbers = uuid.uuid4().hex, itertools.count()
        self._token = f"daslice-{self._run}"
        self._serve = dask.delayed(portable(worker.run_in_model_process))
        self._supplied: set[str] = set()
        self._pending: set[Future[Any]] = set()
        self._fault: SweepError | None = None
        self._ended, self._lock = threading.Event(), threading.Lock()
        self._watch.look(in_need=False)
        self._loop = self._watch.ask(_running_loop)
        self._presence = client.submit(int, key=self._token, priority=2e18)
        client.subscribe_topic(self._token, lambda event: note(event[1]))
        context = contextvars.copy_context()  # for the way that messages name options
        threading.Thread(target=context.run, args=[self._keep_watch], daemon=True).start()

    @property
    def slots(self) -> int:
        return max(1, sum(self._watch.workers.values()))

    @property
    def room(self) -> int:
        may_grow = not self._watch.workers or getattr(self._client.cluster, "_adaptive", None)
        return max(_TASKS_A_SLOT * self.slots, _TASKS_TO_GROW_ON if may_grow else 0)

    def submit(self, request: bytes, priority: float, name: TaskName) -> "Future[Any]":
        """The future gives the answer, and cancelling it withdraws the task."""
        with self._lock:
            if self._fault:
                failed: Future[Any] = Future()
                failed.set_exception(self._fault)
                return failed
            gathering = self._gather(request, priority, name)
            future = asyncio.run_coroutine_threadsafe(gathering, self._loop)
            self._pending.add(future)
        future.add_done_callback(self._pending.discard)
        return future

    @property
    def fault(self) -> SweepError | None:
        """Why all that was pending has been cancelled."""
        return self._fault

    def close(self) -> None:
        self._fail(SweepError("the run has ended"))
        client, supplied = self._client, list(self._supplied)
        with suppress(SweepError, ValueError):
            if client.status == "running":
                client.unsubscribe_topic(self._token)
            if supplied:
                self._watch.ask(
                    lambda: client.run(
                        worker.dismiss, self._token, workers=supplied, on_error="ignore"
                    ),
                    _GOODBYE_SECONDS,
                )
        self._presence.release()

    async def _gather(self, request: bytes, priority: float, name: TaskName) -> Any:
        lost = 0
        while lost < _MOST_LOST_TASKS:
            # As bytes, so that Dask neither searches the request nor unpickles it on the scheduler.
            key = name.key(self._run, next(self._numbers))
            task = self._serve(self._token.encode(), request, dask_key_name=key)
            future = self._client.compute(task, priority=min(priority, 1e18))
            try:
                address, answer = await self._result(future)
            except (KilledWorker, CancelledError):
                lost += 1
                await asyncio.sleep(_SECONDS_BETWEEN_LOOKS)
                continue
            except Exception as error:
                # Another version on a new worker is the likeliest cause, which the watch names.
                await asyncio.sleep(10 * _SECONDS_BETWEEN_LOOKS)
                raise SweepError(
                    f"the cluster could not run a task: {error!r}. The workers need the same "
                    "daslice as the driver."
                ) from error
            finally:
                future.release()
            if answer is not None:
                return pickle.loads(answer)
            self._supplied.discard(address)
        return WorkerLost("the worker died each time that it ran this task")

    async def _result(self, future: Any) -> Any:
        # Dask logs a traceback for a gather that is cancelled. Releasing its future ends it too.
        gathering = asyncio.ensure_future(self._client.gather(future))
        gathering.add_done_callback(lambda done: done.cancelled() or done.exception())
        return await asyncio.shield(gathering)

    def _keep_watch(self) -> None:
        try:
            while not self._ended.is_set():
                self._watch.look(in_need=bool(self._pending))
                self._supply([a for a in self._watch.vetted if a not in self._supplied])
                self._ended.wait(_SECONDS_BETWEEN_LOOKS)
        except SweepError as error:
            self._fail(error)
        except BaseException as error:
            self._fail(SweepError(f"lost the scheduler: {error!r}"))

    def _supply(self, addresses: list[str]) -> None:
        if addresses:
            self._supplied.update(addresses)  # one that misses it says so in its first answer
            errors = self._watch.ask(
                lambda: self._client.run(
                    worker.admit, self._token, self._delivery, workers=addresses, on_error="return"
                ),
                _DELIVERY_SECONDS,
            )
            for address, error in errors.items():
                if error is not None and not isinstance(error, OSError):
                    raise SweepError(f"the worker {address} cannot take the model: {error!r}")

    def _fail(self, fault: SweepError) -> None:
        with self._lock:
            self._fault = self._fault or fault
            self._ended.set()
        for future in self._pending.copy():
            future.cancel()


async def _running_loop() -> asyncio.AbstractEventLoop:
    return asyncio.get_running_loop()
