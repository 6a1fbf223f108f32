"""The paper's inverse problem: infer u in (e^u q')' = 0 from q at τ = 1/4, 1/2 and 3/4.

u(τ) = (√2/π) Σ x_k sin(kπτ), and q(τ) = 2 ∫₀^τ e^-u / ∫₀^1 e^-u by the trapezoidal rule with
step h. The quantity of interest is ∫₀^1 e^u, at h_ref.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from daslice.kernels.arrays import Array, finite_array
from daslice.kernels.errors import InputError
from daslice.kernels.inputs import check_count
from daslice.kernels.target.gaussian import Gaussian
from daslice.kernels.target.quantities import Vectorised
from daslice.kernels.target.terms import CompiledFunction, LogDensity, Term
from daslice.study.problem import Problem
from daslice.study.problems.inverse_compiled import MirroredBasis, integrate_exp, misfit

MAX_INTERVALS = 2**20


def build(
    observations: Sequence[float] = (-0.032, 0.237, 0.947),
    noise_variance: float = 0.01,
    dim: int = 100,
    engine: str = "compiled",
    h_ref: float = 2.0**-11,
) -> Problem:
    data = finite_array(observations, "params.observations")
    if data.shape != (3,):
        raise InputError(f"params.observations must be three numbers, not {observations!r}")
    if not isinstance(noise_variance, int | float) or not 0 < noise_variance < math.inf:
        raise InputError(f"params.noise_variance must be positive, not {noise_variance!r}")
    check_count("params.dim", dim, 1)
    observed = data.tolist()

    def log_likelihood_at(h: float) -> LogDensity:
        basis = sine_basis(h, dim)
        if engine == "numpy":
            return lambda x: -(math.dist(observed, forward(basis, x)) ** 2) / (2 * noise_variance)
        mirrored = MirroredBasis(basis)
        g = CompiledFunction(misfit, np.array([*data, noise_variance]))
        return Term(g, mirrored, mirrored.size)

    fine = sine_basis(h_ref, dim)
    integral = (
        functools.partial(_integrate_exp, fine)
        if engine == "numpy"
        else functools.partial(integrate_exp, MirroredBasis(fine))
    )
    prior = Gaussian(0.0, np.arange(1.0, dim + 1) ** -2)
    return Problem(log_likelihood_at, np.zeros(dim), prior, Vectorised(integral))


def sine_basis(h: float, dim: int) -> Array:
    """The matrix that takes x to u on the grid."""
    intervals = round(1 / h) if 1 / MAX_INTERVALS <= h <= 1 else 0
    if intervals == 0 or intervals % 4 or not math.isclose(intervals * h, 1, rel_tol=1e-9):
        raise InputError(
            f"the grid must hit τ = 1/4, so 1/h must be a multiple of 4, at most {MAX_INTERVALS}; "
            f"h = {h} does not fit"
        )
    # Reducing the angle in integers keeps the sines accurate to the last bit.
    angles = np.outer(np.arange(intervals + 1), np.arange(1, dim + 1)) % (2 * intervals)
    sines = np.where(angles == intervals, 0.0, np.sin(angles * (math.pi / intervals)))
    return math.sqrt(2) / math.pi * sines


def forward(basis: Array, x: Array) -> list[float]:
    """q at the three points, from scratch. On coarse grids, each NumPy call is most of the cost."""
    resistance = np.exp(basis.dot(-x))
    quarters = np.add.reduce((resistance[:-1] + resistance[1:]).reshape(4, -1), axis=1)
    *parts, whole = itertools.accumulate(quarters.tolist())
    return [2 * (part / whole) for part in parts]


def _integrate_exp(basis: Array, states: Array) -> Array:
    values = np.exp(states @ basis.T)
    return (values[:, :-1] + values[:, 1:]).mean(axis=1) / 2
