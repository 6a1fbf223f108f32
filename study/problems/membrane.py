"""The membrane of Aristoff and Bangerth (2023, arXiv 2102.07263): infer θ in -∇·(θ∇u) = 10.

u is 0 on the edge of the unit square, and θ is constant on 8 × 8 squares: θ[i + 8j] is column i,
row j. u is measured at (i/14, j/14), with j running fastest. The solver uses bilinear elements
of width h. The parameters are m = log θ, and the benchmark's prior density of θ makes them N(4, 4).
"""

import functools
import json
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import linalg

from daslice.kernels.arrays import Array
from daslice.kernels.errors import InputError
from daslice.kernels.target.gaussian import Gaussian
from daslice.kernels.target.noise import GaussianNoise, gaussian_noise
from daslice.study.problem import Problem
from daslice.study.problems.membrane_compiled import HIGHEST, LOAD, LOWEST, SQUARES, solve_and_read

NOISE_SD = 0.05
MAX_CELLS = 256
_SENSORS = np.arange(1, 14) / 14


def build(engine: str = "compiled", h_ref: float = 1 / 32) -> Problem:
    if engine not in ("compiled", "numpy"):
        raise InputError(f"engine must be 'compiled' or 'numpy', not {engine!r}")
    _cells(h_ref)

    def log_likelihood_at(h: float) -> GaussianNoise:
        return gaussian_noise(forward(h, engine), measurements(), NOISE_SD)

    return Problem(log_likelihood_at, np.zeros(SQUARES**2), Gaussian(4.0, 4.0))


def forward(h: float, engine: str = "compiled") -> Callable[[Array], Array]:
    """m -> u at the 169 sensors."""
    cells = _cells(h)
    return functools.partial(
        _solve_and_read if engine == "numpy" else solve_and_read, cells, _SENSORS * cells
    )


def truth() -> Array:
    """The m that the measurements come from."""
    m = np.zeros(SQUARES**2)
    m[[9, 10, 17, 18]], m[[45, 46, 53, 54]] = math.log(0.1), math.log(10)
    return m


@functools.cache
def measurements() -> Array:
    """The benchmark's, to 2e-4. It adds no noise."""
    return forward(1 / MAX_CELLS, "numpy")(truth())


def reference() -> dict[str, Array]:
    """The posterior's mean, sd and quantiles at h = 1/32, from 27,000 Hamiltonian draws.

    The means are good to about 0.02 sd.
    """
    stored = json.loads(Path(__file__).with_name("membrane_reference.json").read_text())
    return {name: np.array(values) for name, values in stored.items()}


def _cells(h: float) -> int:
    cells = round(1 / h) if 1 / MAX_CELLS <= h <= 1 else 0
    if cells == 0 or cells % SQUARES or not math.isclose(cells * h, 1, rel_tol=1e-9):
        raise InputError(
            f"the mesh must follow the 8 × 8 squares, so 1/h must be a multiple of 8, at most "
            f"{MAX_CELLS}; h = {h} does not fit"
        )
    return cells


def _solve_and_read(cells: int, sensors: Array, m: Array) -> Array:
    side, fineness = cells - 1, cells // SQUARES
    theta = np.exp(np.clip(m, LOWEST, HIGHEST)).reshape(SQUARES, SQUARES)
    theta = theta.repeat(fineness, axis=0).repeat(fineness, axis=1) / 6
    north_west, north_east, south_east = theta[1:, :-1], theta[1:, 1:], theta[:-1, 1:]
    band = np.zeros((side, side, cells + 1))  # a node's couplings to itself and to later nodes
    band[..., 0] = 4 * (north_west + north_east + south_east + theta[:-1, :-1])
    band[:, :-1, 1] = -(north_east + south_east)[:, :-1]
    band[:-1, 1:, side - 1] = -2 * north_west[:-1, 1:]
    band[:-1, :, side] = -(north_west + north_east)[:-1]
    band[:-1, :-1, side + 1] = -2 * north_east[:-1, :-1]
    load = np.full(side**2, LOAD / cells**2)
    u = linalg.solveh_banded(
        band.reshape(side**2, -1).T, load, overwrite_ab=True, lower=True, check_finite=False
    )
    hats = np.maximum(1 - np.abs(sensors[:, None] - np.arange(1, cells)), 0)
    return (hats @ u.reshape(side, side).T @ hats.T).ravel()
