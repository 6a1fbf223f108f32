"""Name an evaluation that runs far longer than its fellows."""

import time
from collections import deque
from collections.abc import Callable

from daslice.kernels.arrays import Array, show

LEAST_SECONDS = 10.0
_FACTOR = 10
_SECONDS_WITHOUT_FELLOWS = 600.0
_ENOUGH_FELLOWS = 10  # a chain has then been through all of its levels


class Stragglers:
    def __init__(self, note: Callable[[str], None], what: str = "an evaluation at") -> None:
        self.note, self.what = note, what
        self.durations: deque[float] = deque(maxlen=100)

    def watch(self, label: str) -> "CallWatch":
        return CallWatch(self, label)


class CallWatch:
    """Follows one call, which may make many evaluations."""

    def __init__(self, stragglers: Stragglers, label: str) -> None:
        self._stragglers, self._label = stragglers, label
        self._count, self._since = 0, time.monotonic()
        self._longest, self._named = 0.0, False

    def look(self, count: int, point: Callable[[], Array]) -> float:
        """For how long the evaluation in progress has been seen. `count` is odd during one."""
        now = time.monotonic()
        if count != self._count:
            self._close_evaluation(now)
            self._count, self._since, self._named = count, now, False
        seconds = now - self._since if count % 2 else 0.0
        if seconds > LEAST_SECONDS and not self._named and seconds > self._patience():
            self._named = True
            x = point()
            what = f"{self._stragglers.what} x = {show(x)}" if len(x) else "an evaluation"
            self._stragglers.note(
                f"{self._label or 'The model'}: {what} has run for {seconds:.0f} s, "
                "far longer than any other. Set timeout to end evaluations that hang."
            )
        return seconds

    def finish(self) -> None:
        self._close_evaluation(time.monotonic())
        self._stragglers.durations.append(self._longest)

    def _close_evaluation(self, now: float) -> None:
        if self._count % 2:
            self._longest = max(self._longest, now - self._since)

    def _patience(self) -> float:
        fellows = self._stragglers.durations.copy()
        if not fellows and self._count < 2 * _ENOUGH_FELLOWS:
            return _SECONDS_WITHOUT_FELLOWS
        return _FACTOR * max([self._longest, *fellows])
