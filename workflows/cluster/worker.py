"""What a Dask worker does for a driver. It holds the model as bytes, and loads none of it."""

import asyncio
import functools
import pickle
import threading
from contextlib import suppress
from typing import Any

from distributed import Worker, get_worker

from daslice.workflows.cluster.fork_server import ForkServer
from daslice.workflows.cluster.processes import Processes, answer

_SECONDS_BETWEEN_LOOKS = 1.0
_SECONDS_FOR_DELIVERY = 3.0
_SECONDS_KEPT_WARM = 60  # for the next run, such as the next part of a group

_GUESTS: dict[tuple[str, str], tuple[Processes, "asyncio.Task[None]"]] = {}
_ARRIVAL = threading.Condition()
_server = functools.cache(ForkServer)


def admit(token: str, delivery: bytes, dask_worker: Worker) -> None:
    key = token, dask_worker.address
    with _ARRIVAL:
        if key not in _GUESTS:
            shipment, timeout = pickle.loads(delivery)
            note = functools.partial(dask_worker.log_event, token)
            processes = Processes(shipment, timeout, note, _server(dask_worker.local_directory))
            _GUESTS[key] = processes, asyncio.create_task(_outlive_no_driver(token, dask_worker))
        _ARRIVAL.notify_all()


async def dismiss(token: str, dask_worker: Worker) -> None:
    if guest := _GUESTS.pop((token, dask_worker.address), None):
        await asyncio.to_thread(guest[0].close)
        server = _server(dask_worker.local_directory)
        asyncio.get_running_loop().call_later(_SECONDS_KEPT_WARM, _close_if_idle, server)


def _close_if_idle(server: ForkServer) -> None:
    if not _GUESTS:
        server.close()


def serve(token: str, request: bytes) -> tuple[str, bytes | None]:
    """The task: this worker's address, and the answer unless the model is not here."""
    key = token, get_worker().address
    with _ARRIVAL:
        guest = _ARRIVAL.wait_for(lambda: _GUESTS.get(key), _SECONDS_FOR_DELIVERY)
    result: Any = answer(guest[0], request) if guest else None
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
