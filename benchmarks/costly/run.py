"""Run the methods on the posteriors, seed by seed. Each run is stored at once, and not repeated."""

import argparse
import itertools
import time
import traceback
import warnings
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np
import records
from methods import METHODS, Method
from posteriors import NAMES, posterior
from scoring import Capped, Meter, distances, monte_carlo_errors
from threadpoolctl import threadpool_limits


def short(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.4g}")


def measure(method: Method, name: str, seed: int) -> records.Record:
    """The first finished answer, or else the last one, and the errors along the way."""
    target = posterior(name)
    target.log_density(target.x0)  # compiled before the clock starts
    np.random.seed(seed)  # emcee and zeus draw from NumPy's global state
    meter = Meter(target, method.max_seconds, method.max_calls)
    run = {"posterior": name, "dim": target.dim, "seed": seed, "version": version(method.package)}
    answer, curve = None, []
    with warnings.catch_warnings(record=True, action="default") as raised, threadpool_limits(1):
        try:
            for snapshot in method.run(meter, seed):
                if answer is None or not answer.finished:
                    answer, seconds = snapshot, time.process_time() - meter.began
                error = distances(target, snapshot).max()
                curve.append([snapshot.calls, short(snapshot.n_eff), short(error)])
                if answer.finished and snapshot.calls >= method.carry_on * answer.calls:
                    break
        except Capped as cap:
            if answer is None or not answer.finished:
                run["note"], seconds = cap.args[0], time.process_time() - meter.began
    if method.package == "daslice":
        run["warnings"] = sorted({f"{w.category.__name__}: {w.message}" for w in raised})
    if answer is None:
        return run | {"finished": False, "calls": meter.calls, "curve": []}
    if answer.route:
        run["route"] = answer.route
    errors = distances(target, answer)
    return run | {
        "finished": bool(answer.finished),
        "calls": answer.calls,
        "n_eff": short(answer.n_eff),
        "mean_error": short(errors[0].max()),
        "tail_error": short(errors[1:].max()),
        "z": short(np.max(errors / monte_carlo_errors(target, answer))),
        "cpu_seconds": short(seconds),
        "curve": curve,  # calls, n_eff and the worst error
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--posteriors", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--redo", action="store_true", help="replace stored runs")
    parser.add_argument("--out", type=Path, default=records.FOLDER)
    options = parser.parse_args()
    failures = 0
    for seed, method, name in itertools.product(options.seeds, options.methods, options.posteriors):
        if not options.redo and (name, seed) in records.read(options.out, method):
            continue
        print(f"{method} on {name}, seed {seed}:", end=" ", flush=True)
        try:
            version(METHODS[method].package)
            run = measure(METHODS[method], name, seed)
        except PackageNotFoundError as missing:
            print(f"skipped, as {missing.name} is not installed")
        except Exception:  # one method's crash must not end hours of others' runs
            traceback.print_exc()
            failures += 1
        else:
            records.store(options.out, method, run)
            shown = run.keys() - {"posterior", "dim", "seed", "version", "curve"}
            print(", ".join(f"{key} {run[key]}" for key in run if key in shown), flush=True)
    if failures:
        raise SystemExit(f"{failures} runs failed and were not stored.")


if __name__ == "__main__":
    main()
