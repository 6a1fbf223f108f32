"""The membrane and the paper's inverse problem through `daslice.infer`, from a cold start.

python benchmarks/membrane.py [ROW ...] [--out DIR] [--n-eff N] [--share S]
"""

import argparse
import functools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import membrane_peers
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import daslice
from daslice.kernels.target.noise import gaussian_noise
from daslice.study.problems import inverse, membrane
from measuring import measured, seconds_a_call, smallest_n_eff, table_head

ROWS = ("membrane", "metropolis", "tinyda", "fine", "inverse")
SCRATCH = tempfile.TemporaryDirectory()
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("rows", nargs="*", help=f"of {', '.join(ROWS)}; the default is all")
parser.add_argument("--out", type=Path, help="keeps the runs of the membrane, for further rows")
parser.add_argument("--n-eff", type=int, default=1000)
parser.add_argument("--share", type=float, default=1.0, help="of the length of the peers' runs")
parser.add_argument("--seed", type=int, default=0)
options = parser.parse_args()


def infer(problem: daslice.Problem, levels: list) -> tuple[xr.Dataset, float]:
    """The result, and its CPU seconds."""
    began = time.process_time()
    result = daslice.infer(
        levels[-1],
        problem.prior,
        problem.x0,
        approx=levels[:-1] or None,
        n_eff=options.n_eff,
        seed=options.seed,
        progress=False,
    )
    return result, time.process_time() - began


@functools.cache
def on_meshes(*meshes: int) -> tuple[xr.Dataset, float]:
    """By the command that users run, whose start-up, journal and report count too."""
    out = (options.out or Path(SCRATCH.name)) / "-".join(map(str, (*meshes, options.n_eff)))
    if not (timed := out / "seconds.txt").exists():
        shutil.rmtree(out, ignore_errors=True)  # a cold start
        *coarse, exact = (1 / cells for cells in meshes)
        keys = [f"--set=h={coarse}", f"--set=h_ref={exact}", f"--out={out}"]
        goal = [f"--n-eff={options.n_eff}", f"--seed={options.seed}"]
        command = [sys.executable, "-m", "daslice", "infer", "membrane", *keys, *goal]
        began = sum(os.times()[2:4])
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        timed.write_text(str(sum(os.times()[2:4]) - began))
    return daslice.load(out / "membrane" / "posterior"), float(timed.read_text())


def described(result: xr.Dataset, seconds: float) -> str:
    return (
        f"least n_eff {smallest_n_eff(result['x'].values):,.0f}, {seconds:.0f} s, "
        f"{result.attrs['learning_exact_evals']:,} solves to learn. {result.attrs['method']}"
    )


def our_draws() -> np.ndarray:
    return on_meshes(8, 16, 32)[0]["x"].values.reshape(-1, 64)


def run_membrane() -> None:
    (result, seconds), reference = on_meshes(8, 16, 32), membrane.reference()
    solves = result.attrs["total_exact_evals"]
    measured("Exact solves", solves, "", described(result, seconds))
    errors = np.abs(our_draws().mean(axis=0) - reference["mean"]) / reference["sd"]
    measured("Means of m", errors.max(), " sd", f"the worst; the median is {np.median(errors):.3f}")


def run_metropolis() -> None:
    (result, ours), draws = on_meshes(8, 16, 32), our_draws()
    starts = draws[:: len(draws) // 16][:16]
    each = membrane_peers.metropolis(starts, max(20, int(8000 * options.share)))
    solves, seconds = (options.n_eff * part for part in each)
    gain = solves / result.attrs["total_exact_evals"]
    measured("Exact solves, Metropolis over ours", gain, "×", f"at least {solves:.3g} solves")
    measured("CPU time, Metropolis over ours", seconds / ours, "×", f"at least {seconds:,.0f} s")


def run_tinyda() -> None:
    found = dict(membrane_peers.tinyda(our_draws(), int(5000 * options.share)))
    listed = "; ".join(f"{name}: {options.n_eff * each:,.0f} s" for name, each in found.items())
    gain = options.n_eff * min(found.values()) / on_meshes(8, 16, 32)[1]
    measured("CPU time, tinyDA's best over ours", gain, "×", f"at least, for {listed}")


def run_fine() -> None:
    """Without approximations, the calls are counted on the 16 mesh and priced at the 64 mesh."""
    result, seconds = on_meshes(8, 16, 32, 64)
    alone, seconds_alone = on_meshes(16)
    solves, levels = alone.attrs["total_exact_evals"], membrane.build().log_likelihood_at
    fine, coarse = (
        seconds_a_call(functools.partial(levels(h), membrane.truth()), 20) for h in (1 / 64, 1 / 16)
    )
    seconds_alone += solves * (fine - coarse)
    ours = result.attrs["total_exact_evals"]
    detail = f"{solves:,} against {ours:,}; {described(result, seconds)}"
    measured("Mesh of 64: gain in exact solves", solves / ours, "×", detail)
    detail = f"{seconds_alone:,.0f} s without approximations. {alone.attrs['method']}"
    measured("Mesh of 64: gain in CPU time", seconds_alone / seconds, "×", detail)


def run_inverse() -> None:
    levels = [
        gaussian_noise(
            functools.partial(inverse.forward, inverse.sine_basis(h, 100)),
            [-0.032, 0.237, 0.947],
            0.1,
        )
        for h in (2.0**-3, 2.0**-5, 2.0**-7, 2.0**-11)
    ]
    result, seconds = infer(inverse.build(), levels)
    solves = result.attrs["total_exact_evals"]
    measured("Inverse problem: exact solves", solves, "", described(result, seconds))


if __name__ == "__main__":
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"unknown rows: {', '.join(sorted(unknown))}")
    with threadpool_limits(1):
        # Compile first: the code is then cached on disk, and the peers are not charged for it.
        daslice.sample(lambda x: -x @ x, [0.0], adapt=True, draws=200, progress=False, seed=0)
        membrane.build().log_likelihood_at(1 / 8)(membrane.truth())
        table_head()
        for name in options.rows or ROWS:
            globals()[f"run_{name}"]()
