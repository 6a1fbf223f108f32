"""What a process runs on."""

import functools
import hashlib
import platform
import subprocess
import sys
from pathlib import Path

from daslice.kernels.errors import SweepError


@functools.cache
def cpu_model() -> str:
    """Virtual machines give many processors one name, so the microarchitecture is added."""
    import llvmlite.binding

    name = platform.processor() or platform.machine()
    if sys.platform == "darwin":
        query = ["sysctl", "-n", "machdep.cpu.brand_string"]
        name = subprocess.run(query, capture_output=True, text=True).stdout.strip() or name
    elif (listing := Path("/proc/cpuinfo")).exists():
        lines = (line for line in listing.read_text().splitlines() if line.startswith("model name"))
        name = next(lines, f":{name}").partition(":")[2].strip()
    return f"{name} ({llvmlite.binding.get_host_cpu_name()})"


@functools.cache
def installation() -> str:
    """The version, and a digest of the code that draws: two checkouts can share a version."""
    package, digest = Path(__file__).parents[2], hashlib.sha256()
    for source in sorted([*package.glob("kernels/**/*.py"), *package.glob("study/problems/*.py")]):
        digest.update(source.read_text("utf-8").encode())
    return f"{sys.modules['daslice'].__version__} (code {digest.hexdigest()[:8]})"


def require_same(theirs: object, worker: str) -> None:
    """`theirs` is what `installation` gave on a worker, or the error that it raised."""
    if theirs != installation():
        has = f"daslice version {theirs}" if isinstance(theirs, str) else "no daslice"
        raise SweepError(
            f"the worker {worker} has {has}, but the driver has version {installation()}. "
            "Install the same version on both."
        )
