"""Measure runs and store each at once. Several runners may share one folder."""

import argparse
import resource
import time
import traceback
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import PackageNotFoundError, version
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from costly import records
from field.data import MissingData
from field.methods import METHODS
from field.posing import Meter, UnitCube
from field.scoring import Posterior, score
from filelock import FileLock, Timeout
from threadpoolctl import threadpool_limits

import daslice

Load = Callable[[str], Posterior]  # by name; it must be cheap the second time
Job = tuple[str, str, int]  # the method, the posterior and the seed


class NotApplicable(Exception):
    """The method needs something that the model lacks."""


def add_options(parser: argparse.ArgumentParser, out: Path, budget: int) -> None:
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["infer"])
    parser.add_argument("--max-evals", type=int, default=budget, help="the budget of infer")
    parser.add_argument("--redo", action="store_true", help="replace stored runs")
    parser.add_argument("--out", type=Path, default=out)


def measure(load: Load, job: Job, budget: int) -> records.Record:
    method, name, seed = job
    posterior, meter, began = load(name), Meter(budget), time.process_time()
    with threadpool_limits(1):
        answer = METHODS[method].run(posterior.model, meter, seed)
    seconds = time.process_time() - began - meter.seconds
    return {
        "posterior": name,
        "dim": len(posterior.reference["q50"]),
        **posterior.labels,
        "seed": seed,
        "version": version(METHODS[method].package),
        "calls": meter.calls,
        "own_cpu_seconds": round(seconds, 3),
        "peak_mb": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024),
        **score(answer, posterior.reference),
    }


def measure_apart(load: Load, job: Job, budget: int) -> records.Record:
    """In a process of its own, for its peak memory. The model is compiled before the fork."""
    method, model = METHODS[job[0]], load(job[1]).model
    version(method.package)
    if lacking := [name for name in method.needs if not hasattr(model, name)]:
        raise NotApplicable(f"the model has no {lacking[0]}")
    points = [model.x0] if hasattr(model, "x0") else []
    if isinstance(model.prior, Mapping):  # more than one point, as a wall may end a call early
        cube = UnitCube(model.prior)
        points = list(map(cube.named, cube.values(np.outer([0.3, 0.5, 0.7], np.ones(cube.dim)))))
    for point in points:
        model.log_likelihood(point)
        if hasattr(model, "forward"):
            model.forward(point)
    _ = daslice.infer  # imported on first use
    with ProcessPoolExecutor(1, get_context("fork")) as process:
        return process.submit(measure, load, job, budget).result()


def run_all(load: Load, jobs: Iterable[Job], options: argparse.Namespace) -> int:
    """Run what is neither stored nor in another runner's hands. Returns how many crashed."""
    out, crashes = options.out, 0
    (locks := out / ".locks").mkdir(parents=True, exist_ok=True)
    (locks / ".gitignore").write_text("*\n")
    # Only what was there at the start is redone, so that two runners do not redo each other.
    stale = {method: records.read(out, method) if options.redo else {} for method in METHODS}
    for job in jobs:
        method, name, seed = job
        title = f"{method} on {name}, seed {seed}:"
        try:
            with FileLock(locks / f"{method}-{name}-{seed}", timeout=0):
                stored = records.read(out, method).get((name, seed))
                if stored and stored != stale[method].get((name, seed)):
                    continue
                run = measure_apart(load, job, options.max_evals)
                with FileLock(locks / method):
                    records.store(out, method, run)
        except Timeout:
            print(title, "left to another runner", flush=True)
        except (MissingData, NotApplicable, PackageNotFoundError) as reason:
            print(title, f"skipped: {reason}", flush=True)
        except Exception:  # one crash must not end hours of other runs
            print(title, "crashed", traceback.format_exc(), flush=True)
            crashes += 1
        else:
            shown = [key for key in run if key not in ("posterior", "seed", "version", "verdict")]
            print(
                title, f"{run['verdict']};", ", ".join(f"{k} {run[k]}" for k in shown), flush=True
            )
    return crashes


def exit_on(crashes: int) -> None:
    if crashes:
        raise SystemExit(f"{crashes} runs crashed and were not stored.")
