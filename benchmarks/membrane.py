"""The membrane and the paper's inverse problem through `daslice.infer`, from a cold start.

python benchmarks/membrane.py [ROW ...] [--n-eff N] [--share S] [--seeds K]
"""

import argparse
import functools
import json
import subprocess
import sys
import tempfile
import time

import membrane_peers
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import daslice
from daslice.kernels.target.noise import gaussian_noise
from daslice.study.problems import inverse, membrane
from measuring import measured, smallest_n_eff, table_head, timed

ROWS = ("membrane", "tinyda", "metropolis", "fine", "inverse", "command")
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("rows", nargs="*", help=f"of {', '.join(ROWS)}; the default is all")
parser.add_argument("--n-eff", type=int, default=1000)
parser.add_argument("--share", type=float, default=1.0, help="of the length of the peers' runs")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--seeds", type=int, default=5, help="runs of the membrane, from that seed on")
options = parser.parse_args()


def infer(problem: daslice.Problem, levels: list, seed: int) -> tuple[xr.Dataset, float]:
    """The result, and its CPU seconds."""
    began = time.process_time()
    result = daslice.infer(
        levels[-1],
        problem.prior,
        problem.x0,
        approx=levels[:-1] or None,
        n_eff=options.n_eff,
        seed=seed,
        progress=False,
    )
    return result, time.process_time() - began


@functools.cache
def on_meshes(meshes: tuple[int, ...], seed: int) -> tuple[xr.Dataset, float]:
    problem = membrane.build()
    return infer(problem, [problem.log_likelihood_at(1 / cells) for cells in meshes], seed)


def described(result: xr.Dataset, seconds: float) -> str:
    return (
        f"least n_eff {smallest_n_eff(result['x'].values):,.0f}, {seconds:.0f} s, "
        f"{result.attrs['learning_exact_evals']:,} solves to learn, "
        f"{len(json.loads(result.attrs['warnings']))} warnings. {result.attrs['method']}"
    )


def seeds_runs() -> list[tuple[xr.Dataset, float]]:
    return [on_meshes((8, 16, 32), options.seed + k) for k in range(options.seeds)]


def our_draws() -> np.ndarray:
    return np.vstack([result["x"].values.reshape(-1, 64) for result, _ in seeds_runs()])


def our_medians() -> np.ndarray:
    """Exact solves, and CPU seconds."""
    return np.median([(r.attrs["total_exact_evals"], seconds) for r, seconds in seeds_runs()], 0)


def run_membrane() -> None:
    reference = membrane.reference()
    for result, seconds in seeds_runs():
        seed, solves = result.attrs["seed"], result.attrs["total_exact_evals"]
        measured(f"Exact solves, seed {seed}", solves, "", described(result, seconds))
        errors = np.abs(result["x"].values.mean(axis=(0, 1)) - reference["mean"]) / reference["sd"]
        detail = f"the worst; the median is {np.median(errors):.3f}"
        measured(f"Means of m, seed {seed}", errors.max(), " sd", detail)
    solves, seconds = our_medians()
    measured("Exact solves, median", solves, "", f"{seconds:.0f} s")


def compare(name: str, peer: membrane_peers.Measure) -> None:
    solves, seconds = our_medians()
    scale, basis = options.n_eff / peer.n_eff, f"from a run with an n_eff of {peer.n_eff:.0f}"
    gain = scale * peer.solves / solves
    measured(f"Exact solves, {name} over ours", gain, "×", f"{scale * peer.solves:,.0f}, {basis}")
    gain = scale * peer.seconds / seconds
    measured(f"CPU time, {name} over ours", gain, "×", f"{scale * peer.seconds:,.0f} s")


def run_metropolis() -> None:
    compare("Metropolis", membrane_peers.metropolis(our_draws(), int(750_000 * options.share)))


def run_tinyda() -> None:
    draws, steps = our_draws(), int(250_000 * options.share)
    pilots = {
        set_up: membrane_peers.tinyda_pilot(set_up, draws, max(steps // 20, 1500))
        for set_up in membrane_peers.SET_UPS
    }
    best = max(pilots, key=pilots.__getitem__)
    for set_up, speed in pilots.items():
        measured("tinyDA's pilot, over its best", speed / pilots[best], "×", str(set_up))
    compare("tinyDA", membrane_peers.tinyda(best, draws, steps))


def run_fine() -> None:
    (result, seconds), (alone, seconds_alone) = (
        on_meshes(meshes, options.seed) for meshes in ((8, 16, 32, 64), (64,))
    )
    solves, solves_alone = (one.attrs["total_exact_evals"] for one in (result, alone))
    detail = f"{solves:,}, {described(result, seconds)}"
    measured("Mesh of 64: gain in exact solves", solves_alone / solves, "×", detail)
    detail = f"without approximations {solves_alone:,}, {described(alone, seconds_alone)}"
    measured("Mesh of 64: gain in CPU time", seconds_alone / seconds, "×", detail)


def run_command() -> None:
    """What a user waits for: start-up, the journal, the figures and the report count too."""
    with tempfile.TemporaryDirectory() as out:
        goal = [f"--n-eff={options.n_eff}", f"--seed={options.seed}", f"--out={out}"]
        command = [sys.executable, "-m", "daslice", "infer", "membrane", *goal]
        seconds = timed(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL))[0]
    measured("daslice infer membrane", seconds, " s", "by the clock")


def run_inverse() -> None:
    levels = [
        gaussian_noise(
            functools.partial(inverse.forward, inverse.sine_basis(h, 100)),
            [-0.032, 0.237, 0.947],
            0.1,
        )
        for h in (2.0**-3, 2.0**-5, 2.0**-7, 2.0**-11)
    ]
    result, seconds = infer(inverse.build(), levels, options.seed)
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
