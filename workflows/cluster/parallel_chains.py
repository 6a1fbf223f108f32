"""Run the chains of `daslice.sample` on a Dask client."""

import pickle
import sys
import time
import uuid
from collections.abc import Callable
from typing import Any

import dask
from distributed import Client, KilledWorker
from threadpoolctl import threadpool_limits

from daslice.kernels.arrays import Arrays
from daslice.kernels.chain import Chain, ChainSpec, join
from daslice.kernels.errors import SweepError
from daslice.study.model.copies import pickle_by_value
from daslice.workflows.cluster.tasks import ONE_AT_A_TIME
from daslice.workflows.cluster.watch import DEFAULT_WAIT, ClusterWatch

_SECONDS_A_TASK = 5.0


def run_chains(
    client: Client, specs: list[ChainSpec], draws: int, progress: Callable[[int], None]
) -> list[tuple[Arrays, dict[str, Any]]]:
    """Each chain's trace and costs. `progress` gets the number of new steps."""
    watch = ClusterWatch(client, DEFAULT_WAIT, lambda text: print(text, file=sys.stderr))
    pickled = [pickle_by_value(spec) for spec in specs]
    pieces: list[list[Arrays]] = [[] for _ in specs]
    states: list[tuple[Arrays | None, int, dict[str, Any]]] = [(None, 0, {}) for _ in specs]

    def submit(index: int) -> Any:
        request = pickle.dumps((pickled[index], states[index][0], draws))
        key = f"daslice-{uuid.uuid4().hex}"
        return client.compute(dask.delayed(_advance)(request, dask_key_name=key))

    watch.look()
    running = {index: submit(index) for index in range(len(specs))}
    try:
        while running:
            watch.look()
            for index in [index for index, future in running.items() if future.done()]:
                answer = watch.result(running.pop(index))
                if isinstance(answer, Exception):
                    raise answer
                if answer is not None:
                    progress(answer[2] - states[index][1])
                    pieces[index].append(answer[0])
                    states[index] = answer[1:]
                if states[index][1] < specs[index].burn_in + draws:
                    running[index] = submit(index)
            time.sleep(0.01)
    except KilledWorker:
        raise SweepError("the worker died each time that it ran a chain") from None
    finally:
        for future in running.values():
            future.release()
    return [(join(parts), state[2]) for parts, state in zip(pieces, states, strict=True)]


def _advance(request: bytes) -> tuple[Arrays, Arrays, int, dict[str, Any]] | Exception:
    spec, snapshot, draws = pickle.loads(request)
    try:
        with ONE_AT_A_TIME, threadpool_limits(1):
            chain = Chain(pickle.loads(spec), snapshot)
            trace = chain.advance(draws, seconds=_SECONDS_A_TASK)
    except Exception as error:  # returned, so that the driver can tell it from the cluster's own
        return error
    return trace, chain.snapshot(), chain.steps, chain.costs()
