"""Whole sweeps on two workers: how busy they are, how large they grow, and how they scale."""

import contextlib
import functools
import subprocess
import sys
import tempfile
import time
import warnings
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
        sweep(
            part.name, out / "warm", "--scale=paper", *options, draws=10, burn_in=0, seeds=1, h=[]
        )
        sweep(part.name, out, "--scale=paper", *options, draws=draws, burn_in=0)
        a_step = float(daslice.load(out / part.name)["total_time"].sum()) / draws
        seconds += a_step * (part.study.draws + part.study.burn_in)
    detail = f"{seconds / 3600:.1f} CPU-hours"
    measured("`--scale paper`, one seed, two cores, projected", seconds / 120, " min", detail)


def utilisation(out: Path) -> None:
    run = sweep(
        "logistic",
        out,
        "--scale=paper",  # for the whole stand-in, if there are no data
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
    """Tiny cells along an axis of the model, so that the driver also builds one for every four."""
    print()
    row("Cells", "Driver's CPU a cell", "Run", "Run again", "Load")
    row(*["---:"] * 5)
    keys = {"samplers": ["metropolis"], "h": [0.5], "h_ref": 0.0, "seeds": 2, "draws": 100}
    keys |= {"burn_in": 0, "workers": 2, "progress": False, "figures": False}
    warnings.simplefilter("ignore", daslice.DasliceWarning)
    daslice.run(_tiny, out / "warm", over={"centre": [0]}, **keys)
    costs = []
    for cells in (200, 2000):
        folder, over = out / str(cells), {"centre": range(cells // 4)}
        run = functools.partial(daslice.run, _tiny, folder, over=over, **keys)
        began = time.process_time()  # with the scheduler, which lives in the driver
        first, _ = timed(run)
        costs.append(1000 * (time.process_time() - began) / cells)
        again, _ = timed(run)
        loading, cube = timed(functools.partial(daslice.load, folder / "study"))
        assert cube["done"].sum() == cells
        row(f"{cells:,}", f"{costs[-1]:.0f} ms", *(f"{s:.1f} s" for s in (first, again, loading)))
    print(f"\nA cell of the larger grid costs {costs[1] / costs[0]:.2f} times as much.")


def _tiny(centre: float) -> daslice.Problem:
    return daslice.Problem(lambda h: lambda x: -((x[0] - centre - h) ** 2), [float(centre)])


PARTS = {part.__name__: part for part in (projection, utilisation, memory, scale)}
heading("distributed", "zarr")
table_head()
for name in sys.argv[1:] or PARTS:
    with tempfile.TemporaryDirectory() as folder:
        PARTS[name](Path(folder))
