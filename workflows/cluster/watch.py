"""Keep an eye on a cluster, so that nothing waits for ever or runs on the wrong code."""

import math
import time
from collections.abc import Callable
from typing import Any

from distributed import Client

from daslice.kernels.errors import SweepError, option
from daslice.workflows.cluster.machine import installation, require_same
from daslice.workflows.cluster.tasks import portable

_ANSWER_SECONDS = 30
_SECONDS_BETWEEN_LOOKS = 0.4
_SECONDS_BEFORE_NOTE = 3.0


class ClusterWatch:
    def __init__(self, client: Client, wait: float, note: Callable[[str], None]) -> None:
        self.client, self._wait, self._note = client, wait, note
        self.workers: dict[str, int] = {}
        self._vetted: set[str] = set()
        self._next_look = 0.0
        self._last_worker_seen = time.monotonic()
        self._told_of_wait = False

    @property
    def vetted(self) -> list[str]:
        return [address for address in self.workers if address in self._vetted]

    def look(self, in_need: bool = True) -> None:
        """Call this often. It raises once the cluster can no longer do the work."""
        now = time.monotonic()
        if now < self._next_look:
            return
        self._next_look = now + _SECONDS_BETWEEN_LOOKS
        self.workers = self.ask(lambda: self.client.scheduler.ncores())
        self._vet([address for address in self.workers if address not in self._vetted])
        if self.workers or not in_need:
            self._last_worker_seen, self._told_of_wait = now, False
        elif now - self._last_worker_seen > self._wait:
            raise SweepError(
                f"the scheduler has had no workers for {self._wait:g} s. Start `dask worker` "
                f"processes, or allow a queue more time with {option('wait')}."
            )
        elif now - self._last_worker_seen > _SECONDS_BEFORE_NOTE and not self._told_of_wait:
            self._told_of_wait = True
            limit = f"up to {self._wait:g} s " if self._wait < math.inf else ""
            self._note(f"The scheduler has no workers. Waiting {limit}for one.")

    def ask(self, question: Callable[[], Any], seconds: float = _ANSWER_SECONDS) -> Any:
        """Call the client with a time limit. Inside its event loop, its methods are awaitable."""

        async def answer() -> Any:
            return await question()

        try:
            if self.client.status != "running":
                raise OSError(f"the connection is {self.client.status}")
            return self.client.sync(answer, callback_timeout=seconds)
        except (OSError, AttributeError) as error:
            cause = str(error) or f"no answer in {seconds:g} s"
            raise SweepError(f"lost the scheduler: {cause}") from None

    def _vet(self, addresses: list[str]) -> None:
        if not addresses:
            return
        reports = self.ask(
            lambda: self.client.run(portable(installation), workers=addresses, on_error="return")
        )
        for address, report in reports.items():
            if isinstance(report, OSError):  # it has just left
                continue
            require_same(report, address)
            self._vetted.add(address)
