"""What a Dask worker does for a driver. It holds the model as bytes, and loads none of it."""

import asyncio
import functools
import pickle
import threading
from contextlib import ExitStack, closing, suppress
from typing import Any, NamedTuple

from distributed import Worker, get_worker

from daslice.workflows.cluster.fork_server import warm_server
from daslice.workflows.cluster.processes import Processes, answer

_SECONDS_BETWEEN_LOOKS = 1.0
_SECONDS_FOR_DELIVERY = 3.0


class _Guest(NamedTuple):
    processes: Processes
    resources: ExitStack
    watch: "asyncio.Task[None]"


_GUESTS: dict[tuple[str, str], _Guest] = {}
_ARRIVAL = threading.Condition()


def admit(token: str, delivery: bytes, dask_worker: Worker) -> None:
    key = token, dask_worker.address
    with _ARRIVAL:
        if key not in _GUESTS:
            (shipment, timeout), resources = pickle.loads(delivery), ExitStack()
            server = resources.enter_context(warm_server(dask_worker.local_directory))
            note = functools.partial(dask_worker.log_event, token)
            processes = resources.enter_context(closing(Processes(shipment, timeout, note, server)))
            watch = asyncio.create_task(_outlive_no_driver(token, dask_worker))
            _GUESTS[key] = _Guest(processes, resources, watch)
        _ARRIVAL.notify_all()


async def dismiss(token: str, dask_worker: Worker) -> None:
    if guest := _GUESTS.pop((token, dask_worker.address), None):
        await asyncio.to_thread(guest.resources.close)


def run_in_model_process(token: bytes, request: bytes) -> tuple[str, bytes | None]:
    """The task: this worker's address, and the answer unless the model is not here."""
    key = token.decode(), get_worker().address  # as text, Dask would take it for the task's key
    with _ARRIVAL:
        guest = _ARRIVAL.wait_for(lambda: _GUESTS.get(key), _SECONDS_FOR_DELIVERY)
    result: Any = answer(guest.processes, request) if guest else None
    return key[1], pickle.dumps(result) if key in _GUESTS and guest else None


async def _outlive_no_driver(token: str, worker: Worker) -> None:
    """A driver holds a task named `token`. The scheduler forgets it when the driver is gone."""
    while (token, worker.address) in _GUESTS:
        await asyncio.sleep(_SECONDS_BETWEEN_LOOKS)
        gone = worker.status.name in ("closing", "closed", "failed")
        with suppress(OSError):
            gone = gone or not (await worker.scheduler.get_task_status(keys=[token]))[token]
        if gone:
            await dismiss(token, worker)
