"""Whole sweeps on two workers: how busy they are, how large they grow, and how they scale."""

import contextlib
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import psutil

import daslice
from daslice.study.study_file import read_studies
from measuring import DATA, heading, measured, row, table_head, timed

WITH_DATA = ["--data", DATA] if DATA else []


class Sweep(NamedTuple):
    seconds: float
    driver_mb: float
    worker_mb: float


def sweep(study: str, out: Path, *options: str, **keys: object) -> Sweep:
    """Run the command, and note each process's peak resident memory."""
    sets = [f"--set={key}={value}" for key, value in keys.items()]
    command = [sys.executable, "-m", "daslice", "run", study, f"--out={out}", "--workers=2"]
    began, peaks = time.perf_counter(), defaultdict(float)
    driver = psutil.Popen(
        [*command, *options, *sets], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    while driver.poll() is None:
        with contextlib.suppress(psutil.Error, OSError, IndexError):
            for process in [driver, *driver.children(recursive=True)]:
                status = Path(f"/proc/{process.pid}/status").read_text()
                peaks[process.pid] = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
        time.sleep(0.2)
    assert driver.returncode == 0, command
    return Sweep(time.perf_counter() - began, peaks.pop(driver.pid), max(peaks.values(), default=0))


def projection(out: Path) -> None:
    """From short runs of every cell of the paper's study. This also warms the compile cache."""
    seconds = 0.0
    for part, draws in zip(
        read_studies("paper", "paper", None, {}), (20_000, 20_000, 1000), strict=True
    ):
        options = WITH_DATA if part.name == "logistic" else []
        sweep(part.name, out / "warm", *options, draws=10, burn_in=0, seeds=1, h=[])
        sweep(part.name, out, "--scale=paper", *options, draws=draws, burn_in=0)
        a_step = float(daslice.load(out / part.name)["total_time"].sum()) / draws
        seconds += a_step * (part.study.draws + part.study.burn_in)
    detail = f"{seconds / 3600:.1f} CPU-hours"
    measured("`--scale paper`, one seed, two cores, projected", seconds / 120, " min", detail)


def utilisation(out: Path) -> None:
    run = sweep(
        "logistic",
        out,
        *WITH_DATA,
        samplers=["polar"],
        h=[0.25, 0.55, 0.75],
        seeds=6,
        draws=14_000,
        burn_in=0,
    )
    times = daslice.load(out / "logistic")["wall_time"]
    detail = (
        f"{times.size} logistic cells of {times.min():.0f} to {times.max():.0f} s; the command "
        f"took {run.seconds:.0f} s, start-up and figures included; a worker peaks at "
        f"{run.worker_mb:.0f} MB"
    )
    measured(
        "Wall time in transitions, two workers", 50 * float(times.sum()) / run.seconds, "%", detail
    )


def memory(out: Path) -> None:
    paper = sweep("inverse", out / "paper", "--scale=paper", h=[2.0**-6])
    cheap = {"h": [], "h_ref": 0.25, "seeds": 1}  # the same 100 numbers a state, in less time
    short, long = (
        sweep("inverse", out / str(n), **cheap, draws=n) for n in (2_500_000, 25_000_000)
    )
    detail = (
        f"inverse problem. With a cheap level, 2.5e6 draws take {short.worker_mb:.0f} MB and 2.5e7 "
        f"take {long.worker_mb:.0f} MB; the driver, which sums the trace up, "
        f"{short.driver_mb:,.0f} and {long.driver_mb:,.0f} MB"
    )
    measured("Peak memory of a worker at paper scale", paper.worker_mb, " MB", detail)


def scale(out: Path) -> None:
    print()
    row("Cells", "Run", "Run again", "Load", "Driver's peak memory")
    row(*["---:"] * 5)
    for cells in (1000, 10_000):
        keys = {"samplers": ["metropolis"], "seeds": cells // 2, "draws": 100, "burn_in": 0}
        first, again = (sweep("bimodal", out / str(cells), **keys) for _ in range(2))
        seconds, cube = timed(lambda n=cells: daslice.load(out / str(n) / "bimodal"))
        assert cube["done"].sum() == cells
        times = (f"{value:.1f} s" for value in (first.seconds, again.seconds, seconds))
        row(f"{cells:,}", *times, f"{first.driver_mb:.0f} MB")


PARTS = {part.__name__: part for part in (projection, utilisation, memory, scale)}
heading("distributed", "zarr")
table_head()
for name in sys.argv[1:] or PARTS:
    with tempfile.TemporaryDirectory() as folder:
        PARTS[name](Path(folder))
