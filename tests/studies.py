"""A small study for the sweep's tests, and how to compare its results."""

import numpy as np
import xarray as xr

import daslice

# The posterior is N((0.5, 0.5), I/2). Level h is off by h.
MODEL = """
import os
import time
from pathlib import Path

import daslice
from physics import misfit


def build(pause=0.0, trouble=None, builds=None):
    if builds:
        with open(builds, "a") as log:
            print(os.getpid(), file=log)

    def log_likelihood_at(h):
        def log_likelihood(x):
            if pause and h == 0:
                time.sleep(pause)
            if trouble and h == 0.5 and Path(trouble).exists():
                if Path(trouble).read_text() == "die":
                    os._exit(1)
                raise RuntimeError("the solver diverged <b>[red]")
            return -misfit(x - h)

        return log_likelihood

    return daslice.Problem(log_likelihood_at, [1.0, 0.5], daslice.Gaussian(0, 1))
"""
PHYSICS = """
from pathlib import Path

OBSERVED = float(Path(__file__).with_name("observed.txt").read_text())


def misfit(x):
    return float((x - OBSERVED) @ (x - OBSERVED)) / 2
"""
STUDY = """
model = "model.py:build"
samplers = ["elliptical"]
h = [0.5]
h_ref = 0.0
seeds = 2
draws = 600
burn_in = 200
"""
REPRODUCIBLE = ["mean", "mcse", "n_eff", "exact_evals", "approx_evals", "draws", "done"]


def write_study(folder, extra=""):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.py").write_text(MODEL)
    (folder / "physics.py").write_text(PHYSICS)
    (folder / "observed.txt").write_text("1.0")
    (folder / "study.toml").write_text(STUDY + extra)
    return folder / "study.toml"


def assert_identical(one, other):
    cubes = [daslice.load(path) for path in (one, other)]
    assert cubes[0]["done"].all()
    xr.testing.assert_equal(*(cube[REPRODUCIBLE] for cube in cubes))
    for sampler in cubes[0]["sampler"].values:
        for h in cubes[0]["h"].values:
            first, second = (daslice.load_traces(path, sampler, h) for path in (one, other))
            for name in ("f", "x"):
                np.testing.assert_array_equal(first[name], second[name])


def file_stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}
