"""What a model's own process offers to the code in it. That process sets these as it starts."""

import time
from collections.abc import Callable

scratch: str | None = None  # a folder that is removed even if the process is killed
timeout: float | None = None  # of an evaluation, after which the process is ended
restart_clock: Callable[[], None] | None = None  # of the evaluation's timeout

_SECONDS_A_NAP = 0.02


def wait_untimed(seconds: float) -> None:
    """Wait without running into the timeout, which would blame the point."""
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        time.sleep(_SECONDS_A_NAP)
        if restart_clock:
            restart_clock()
