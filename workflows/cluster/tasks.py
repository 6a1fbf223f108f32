"""What runs on a worker. A task is a pure function and touches no results, so it can run twice."""

import pickle
import threading
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from distributed import Worker, WorkerPlugin, get_worker
from threadpoolctl import ThreadpoolController

from daslice.kernels.arrays import Arrays
from daslice.kernels.chain import Chain, ChainSpec, join
from daslice.kernels.errors import DasliceError, SweepError
from daslice.kernels.method import Method
from daslice.study.model.built import Model
from daslice.study.model.bundle import Bundle
from daslice.study.model.probe import probes_differ
from daslice.workflows.cluster.machine import cpu_model, installation

# One chain at a time in a process: a model need not be thread-safe, and its time is a result.
ONE_AT_A_TIME = threading.Lock()
_SECONDS_BETWEEN_LOOKS = 0.25


class ModelCarrier(WorkerPlugin):
    """Brings the model to every worker, late ones included, and builds it once there."""

    def __init__(self, bundle: Bundle, probe: dict[str, list[float]]) -> None:
        self._pickled = pickle.dumps(bundle)  # opened in a task, where a failure stays local
        self._probe = probe
        self._built: tuple[Model, ThreadpoolController] | None = None
        self.dismissed = False

    def teardown(self, worker: Worker) -> None:
        self.dismissed = True

    def built(self) -> tuple[Model, ThreadpoolController]:
        if self._built is None:
            model = Model(pickle.loads(self._pickled), get_worker().local_directory)
            if differences := probes_differ(self._probe, model.probe):
                raise SweepError(
                    f"the driver and a worker disagree on {differences[0]}. The model must be "
                    "the same wherever it is built: seed any random numbers that it draws."
                )
            self._built = model, ThreadpoolController()
        return self._built


@dataclass(frozen=True)
class Request:
    carrier: str
    levels: list[float]
    method: Method
    entropy: tuple[int, ...]
    burn_in: int
    draws: int
    thin: int
    seconds: float
    snapshot: Arrays | None


@dataclass(frozen=True)
class Segment:
    """A stretch of one chain, or why there is none."""

    error: str | None = None
    trace: Arrays = field(default_factory=dict)
    snapshot: Arrays = field(default_factory=dict)
    costs: dict[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    # A worker can join and answer before the driver has asked for its version.
    installation: str = field(default_factory=installation)


def advance_chain(pickled_request: bytes) -> Segment:
    request = pickle.loads(pickled_request)
    carrier = get_worker().plugins[request.carrier]
    assert isinstance(carrier, ModelCarrier)
    with ONE_AT_A_TIME:
        try:
            model, thread_pools = carrier.built()
            with model.active(), thread_pools.limit(limits=1):
                return _advance(model, request, carrier)
        except DasliceError as error:
            return Segment(error=str(error))


def _advance(model: Model, request: Request, carrier: ModelCarrier) -> Segment:
    target, before = model.target(request.levels, request.method), request.snapshot or {}
    spec = ChainSpec(
        target, request.method, model.problem.x0, request.entropy, request.burn_in, model.quantities
    )
    chain, pieces = Chain(spec, request.snapshot), []
    began, last = time.perf_counter(), request.burn_in + request.draws
    while chain.steps < last and not carrier.dismissed:
        seconds = min(request.seconds, _SECONDS_BETWEEN_LOOKS)
        pieces.append(chain.advance(request.draws, request.thin, seconds))
        if time.perf_counter() - began >= request.seconds:
            break
    elapsed = time.perf_counter() - began
    machines = sorted({cpu_model(), *np.ravel(before.get("machines", [])).tolist()})
    total_time = float(before.get("total_time", 0.0)) + elapsed
    extras = {"steps": chain.steps, "machines": machines, "total_time": total_time}
    return Segment(
        trace=join(pieces),
        snapshot=chain.snapshot() | {name: np.array(value) for name, value in extras.items()},
        costs=chain.costs() | {"cpu_model": " + ".join(machines), "total_time": total_time},
        seconds=elapsed,
    )
