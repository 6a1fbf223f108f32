"""How much memory this process may take."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def usable_bytes() -> int:
    """The machine's memory, or less under a ulimit, in a container or in a scheduler's job."""
    return max(0, min([psutil.virtual_memory().total, *_left_by_ulimits(), *_cgroup_limits()]))


def _left_by_ulimits() -> Iterator[int]:
    if sys.platform != "linux":  # no other enforces them
        return
    import resource

    used = psutil.Process().memory_info()
    for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            yield limit - taken


def _cgroup_limits() -> Iterator[int]:
    """Of the process's own group and of all above it, in either version of cgroups."""
    lines = []
    with suppress(OSError):
        lines = _OWN_GROUPS.read_text().splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # none, or "max"
                yield int((_GROUPS / controllers / group / name).read_text())
