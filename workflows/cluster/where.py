"""Where a user wants the work to run."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

from daslice.kernels.errors import InputError, SweepError
from daslice.kernels.inputs import check_count

DEFAULT_WAIT = 60.0


class WorkerLost(SweepError):
    """One task took its workers along. Others can go on."""


@dataclass(frozen=True)
class Where:
    workers: int | None = None
    scheduler: str | Path | None = None
    client: Any = None
    wait: float = DEFAULT_WAIT  # seconds to go on without any worker

    def __post_init__(self) -> None:
        if sum(given is not None for given in (self.workers, self.scheduler, self.client)) > 1:
            raise InputError("give only one of workers, scheduler and client")
        if self.workers is not None:
            check_count("workers", self.workers, 1)
        if not (isinstance(self.wait, Real) and self.wait >= 0):
            raise InputError(f"wait must be a number of seconds, not {self.wait!r}")
        if self.client is not None and not hasattr(self.client, "scheduler"):
            raise InputError(f"client must be a Dask Client, not {type(self.client).__name__}")

    @property
    def is_local(self) -> bool:
        return self.client is None and self.scheduler is None

    @contextmanager
    def connected(self, tasks: int) -> Iterator[Any]:
        """A Dask client. A local cluster gets no more workers than `tasks`, unless told."""
        from daslice.workflows.cluster.connect import local_cluster, remote_cluster

        if self.client is not None:
            yield self.client
        elif self.scheduler is not None:
            with remote_cluster(self.scheduler) as client:
                yield client
        else:
            with local_cluster(self.workers, tasks) as client:
                yield client
