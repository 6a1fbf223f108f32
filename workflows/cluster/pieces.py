"""Advance a chain for a moment, in the model's process."""

import functools
import pickle
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daslice.kernels.arrays import Arrays
from daslice.kernels.chain import ChainSpec, join
from daslice.kernels.outside import AnyChain, OutsideSpec
from daslice.kernels.target.failures import Tally, advise_if_evaluating
from daslice.workflows.cluster.guard import Rejection, shown, wrapped
from daslice.workflows.cluster.inside import Surroundings
from daslice.workflows.cluster.machine import cpu_model
from daslice.workflows.cluster.segment import Piece
from daslice.workflows.cluster.shared_status import SharedStatus


@dataclass(frozen=True)
class Order:
    """How far a chain is to go, and how it is guarded."""

    draws: int
    thin: int = 1
    rejects: bool = False
    shown: bool = True  # costs a fraction of a microsecond for each evaluation in Python


class MachineTime:
    """The processors that have run a chain, and its time on them. It lives in snapshots."""

    def __init__(self, snapshot: Arrays) -> None:
        self._machines = sorted({cpu_model(), *np.ravel(snapshot.get("machines", [])).tolist()})
        self.seconds = float(snapshot.get("total_time", 0.0))

    def snapshot(self) -> Arrays:
        return {"machines": np.array(self._machines), "total_time": np.array(self.seconds)}

    def costs(self) -> dict[str, Any]:
        return {"cpu_model": " + ".join(self._machines), "total_time": self.seconds}


class GuardedChain:
    """A chain, with what it adds to a snapshot: its failures, machines and total time."""

    def __init__(
        self,
        spec: ChainSpec | OutsideSpec,
        order: Order,
        snapshot: Arrays | None,
        status: SharedStatus,
        journal: int | None,
    ) -> None:
        before = snapshot or {}
        self._order, self._burn_in = order, spec.burn_in
        self._time = MachineTime(before)
        self._replayed = np.zeros(2) + before.get("replayed_times", 0.0)
        tally = Tally(len(spec.x0), before)
        self._rejection = Rejection(tally, len(spec.target.levels), status, journal)
        if order.rejects:
            self._rejection.read_journal()
            spec = replace(spec, target=wrapped(spec.target, self._rejection.wrap))
        elif order.shown:
            spec = replace(spec, target=wrapped(spec.target, functools.partial(shown, status)))
        self.chain: AnyChain = spec.start(snapshot)
        self._rejection.has_started = True

    def advance(self, seconds: float) -> Piece:
        chain, order, rejection = self.chain, self._order, self._rejection
        began, last = time.perf_counter(), self._burn_in + order.draws
        traces: list[Arrays] = []
        while not traces or (rejection.is_behind and chain.steps < last):
            is_kept, rejection.replayed[:] = chain.steps >= self._burn_in, 0.0
            try:
                traces.append(
                    chain.advance(order.draws, order.thin, 0.0 if rejection.is_behind else seconds)
                )
            except Exception as error:
                if not order.rejects:
                    advise_if_evaluating(error)
                raise
            self._replayed += rejection.replayed * is_kept
            began -= rejection.replayed[1]
        elapsed = time.perf_counter() - began
        self._time.seconds += elapsed
        snapshot = chain.snapshot() | self._time.snapshot() | {"steps": np.array(chain.steps)}
        if self._replayed.any():
            snapshot["replayed_times"] = self._replayed.copy()
        costs: dict[str, Any] = chain.costs()
        costs["cpu_time"] += float(self._replayed[0])
        costs["wall_time"] += float(self._replayed[1])
        costs |= self._time.costs()
        snapshot |= rejection.tally.snapshot()
        return Piece(join(traces), snapshot, costs, elapsed, chain.steps >= last)


def advance(
    here: Surroundings, order: bytes, snapshot: Arrays | None, goes_on: bool, seconds: float
) -> Piece:
    """The job of `sample`, whose subject lists the specs.

    If it `goes_on`, this process has made the snapshot in the call before.
    """
    if not (goes_on and here.kept):
        here.kept.clear()
        index, opened = pickle.loads(order)
        spec = here.subject[index]
        here.kept["chain"] = GuardedChain(spec, opened, snapshot, here.status, here.journal)
    return here.kept["chain"].advance(seconds)
