"""Tell a model that waits for another process from a machine that is busy."""

import math
import time
from pathlib import Path

_SCHEDULER = Path("/proc/thread-self/schedstat")


def asleep_seconds() -> float:
    """A clock that runs while this thread neither computes nor queues for a processor.

    NaN where the system does not say how long a thread has queued.
    """
    try:
        queued = int(_SCHEDULER.read_bytes().split()[1]) / 1e9
    except (OSError, ValueError, IndexError):
        return math.nan
    return time.perf_counter() - time.thread_time() - queued
