"""The model's own process: load the subject, then run one job after another."""

import pickle
import pkgutil
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle
from threadpoolctl import threadpool_limits

from daslice.kernels.errors import DasliceError, SamplingError, SweepError
from daslice.study.model import host
from daslice.study.model.blame import describe, users_traceback
from daslice.study.model.copies import Copy
from daslice.workflows.cluster.shared_status import SharedStatus


@dataclass(frozen=True)
class Shipment:
    """All that a process needs to load a subject."""

    pickled: bytes
    is_packed: bool  # a `PackedModel` or `PackedStudy`; otherwise any object, by value
    threads: int | None
    imports: str  # libraries that are safe to import before a fork


@dataclass(frozen=True)
class Surroundings:
    """What a job is given."""

    subject: Any
    status: SharedStatus
    journal: int | None  # a file's descriptor, for what must outlive a crash
    reachable: Callable[[], AbstractContextManager[None]]  # the subject's modules and folder
    describe: Callable[[BaseException], str] = describe
    with_own_paths: Callable[[str], str] = str
    kept: dict[str, Any] = field(default_factory=dict)  # from one job to the next


class Raised(Exception):
    """A job's exception on its way. Only the driver may have the code that unpickles it."""

    @classmethod
    def of(cls, error: BaseException, here: Surroundings) -> "Raised":
        pickled = b""
        for dumps in (pickle.dumps, cloudpickle.dumps):
            with suppress(Exception):
                pickled = pickled or dumps(error)
        text = str(error) if isinstance(error, DasliceError) else here.describe(error)
        return cls(text, pickled, here.with_own_paths(users_traceback(error)))

    def __str__(self) -> str:
        return self.args[0]

    def original(self) -> Exception:
        text, pickled, lines = self.args
        with suppress(Exception):
            if isinstance(error := pickle.loads(pickled), Exception):
                if lines and not isinstance(error, DasliceError):
                    error.add_note(f"In the model's process:\n{lines.rstrip()}")
                return error
        return SamplingError(text)


def serve(channel: int, status: int, journal: int, *, folder: str) -> None:
    if "numpy.random" in sys.modules:  # or all forks would draw the same numbers
        sys.modules["numpy.random"].seed()
    owner, shared = Connection(channel), SharedStatus(status)
    host.scratch, host.restart_clock = folder, shared.restart_clock
    with suppress(EOFError, ConnectionError):
        shipment, probed, host.timeout = owner.recv()
        try:
            here = load(shipment, probed, folder, shared, journal)
        except SweepError as error:
            owner.send(str(error))
            return
        with here.reachable():
            if shipment.threads:
                threadpool_limits(shipment.threads)
            del shipment
            owner.send(None)
            while True:
                owner.send_bytes(answer(here, owner.recv_bytes()))


def answer(here: Surroundings, request: bytes) -> bytes:
    try:
        job, arguments = pickle.loads(request)
        return pickle.dumps(pkgutil.resolve_name(job)(here, *arguments))
    except BaseException as error:
        return pickle.dumps(Raised.of(error, here))
    finally:
        for stream in (sys.stdout, sys.stderr):
            with suppress(Exception):
                stream.flush()


def load(
    shipment: Shipment, probed: bool, folder: str, status: SharedStatus, journal: int | None
) -> Surroundings:
    try:
        if not shipment.is_packed:
            copy = Copy(shipment.pickled)
            return Surroundings(copy.value, status, journal, copy.importable)
        code = pickle.loads(shipment.pickled).unpacked(folder or None, probed)
    except BaseException as error:
        text = str(error) if isinstance(error, DasliceError) else describe(error)
        raise SweepError(text) from None
    return Surroundings(code, status, journal, code.reachable, code.describe, code.with_own_paths)


def evaluate(here: Surroundings, pickled_job: bytes, pickled_arguments: bytes) -> bytes:
    """The job that runs a caller's function of the subject, as one evaluation."""
    try:
        job, arguments = pickle.loads(pickled_job), pickle.loads(pickled_arguments)
    except Exception as error:
        raise SweepError(f"the model's process cannot load its job: {error!r}") from None
    header = here.status.header
    header[2] = 0
    header[0] += 1
    try:
        return cloudpickle.dumps(job(here.subject, *arguments))
    finally:
        header[0] += 1
