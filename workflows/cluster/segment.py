"""Steer a chain from beside the model's process, piece by piece, through its crashes.

A segment is a pure function of its arguments and touches no results, so it can run twice.
"""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from daslice.kernels.arrays import Arrays, show
from daslice.kernels.errors import SweepError
from daslice.kernels.target.failures import Crashed, TimedOut, advise
from daslice.workflows.cluster.inside import Raised
from daslice.workflows.cluster.process import TRIES, ModelProcess
from daslice.workflows.cluster.shared_status import ENTRY

# The jobs of the model's process go by name, so that a worker need not import Numba.
_ADVANCE_CHAIN = "daslice.workflows.cluster.pieces:advance"
_ADVANCE_CELL = "daslice.workflows.cell_job:advance"
_IN_USERS_UNITS = "daslice.workflows.cell_job:translate"
_WARM = "daslice.workflows.cluster.warm"
_SECONDS_A_PIECE = 0.25


class Piece(NamedTuple):
    trace: Arrays
    snapshot: Arrays
    costs: dict[str, Any]
    seconds: float
    is_last: bool


@dataclass
class Segment:
    """A stretch of one chain, up to the error that ended it if there was one."""

    snapshot: Arrays | None
    traces: list[Arrays] = field(default_factory=list)
    costs: dict[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    error: Exception | None = None
    is_last: bool = False

    @property
    def steps(self) -> int:
        return int(self.snapshot["steps"]) if self.snapshot else 0


class Errand(NamedTuple):
    """A pickled order for the model's process, with what its steering needs to know of it."""

    order: bytes
    label: str
    rejects: bool
    has_named_parameters: bool = False
    imports: str = ""  # modules that the job will need, and that processes can share


def advance_cell(
    process: ModelProcess, errand: Errand, snapshot: Arrays | None, seconds: float
) -> Segment:
    """The one job of a sweep, whatever a cell's method."""
    segment = advance_chain(process, errand, snapshot, seconds, _ADVANCE_CELL)
    if errand.has_named_parameters and isinstance(segment.error, Crashed | TimedOut):
        with suppress(Raised, Crashed, SweepError):
            arguments = errand.order, str(segment.error)
            segment.error.args = (process.call(_IN_USERS_UNITS, arguments, errand.label),)
    return segment


def advance_chain(
    process: ModelProcess,
    errand: Errand,
    snapshot: Arrays | None,
    seconds: float,
    job: str = _ADVANCE_CHAIN,
) -> Segment:
    segment, deadline, a_piece = Segment(snapshot), None, min(seconds, _SECONDS_A_PIECE)
    while True:
        arguments = errand.order, segment.snapshot, bool(segment.traces), a_piece
        try:
            piece = _next_piece(process, job, arguments, errand)
        except (Raised, Crashed, TimedOut, SweepError) as error:
            segment.error = error.with_traceback(None)
            return segment
        segment.traces.append(piece.trace)
        segment.snapshot, segment.costs = piece.snapshot, piece.costs
        segment.seconds += piece.seconds
        segment.is_last = piece.is_last
        # Building the model does not count, or a slow build would leave no time to sample.
        deadline = deadline or time.monotonic() - piece.seconds + seconds
        if piece.is_last or time.monotonic() >= deadline:
            return segment


def _next_piece(
    process: ModelProcess, job: str, arguments: tuple[Any, ...], errand: Errand
) -> Piece:
    process.journal.seek(0)
    process.journal.truncate()
    status, kills = process.status, 0
    while True:
        try:
            return process.call(job, arguments, errand.label, f"{_WARM} {errand.imports}")
        except (Crashed, TimedOut) as failure:
            if (
                isinstance(failure, Crashed)
                and failure.from_outside
                and (kills := kills + 1) < TRIES
            ):
                continue
            if status.count % 2 == 0:  # in no evaluation, so no point is to blame
                raise
            if not errand.rejects:
                where = f" at x = {show(status.point)}" if len(status.point) else ""
                failure.args = (f"{failure}{where}.",)
                advise(failure)
                raise
            process.journal.write(ENTRY.pack(status.key, math.nan, 0.0, 0.0))
            kills = 0
