"""Smooth posteriors that a wall or a jump cuts near their bulk. A name such as edge007 seeds all.

Each has a mildly nonlinear solver of 2 to 6 parameters. Beyond a surface, flat or bent, which lies
0.5 to 2.8 sd from the peak, the solver fails or switches to another regime.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from types import SimpleNamespace

import numpy as np
from field.scoring import Posterior, reference_of
from scipy import special, stats

KINDS = "near wall", "near jump"
_OUTPUTS, _REFERENCE_DRAWS = 12, 400_000


@dataclass(frozen=True)
class Solver:
    """It works in coordinates w, in which the posterior is roughly standard normal."""

    centre: np.ndarray
    factor: np.ndarray  # x = centre + factor @ w
    slopes: np.ndarray
    bends: np.ndarray
    normal: np.ndarray
    distance: float
    curvature: float  # of the surface
    shift: np.ndarray  # of the outputs beyond it; infinite for a wall

    def outputs(self, x: np.ndarray) -> np.ndarray:
        """Of one point, or of one a row."""
        w = np.linalg.solve(self.factor, (x - self.centre).T).T
        smooth = w @ self.slopes + 0.1 * np.tanh(w @ self.bends) ** 2
        along = w @ self.normal
        is_beyond = along + self.curvature * ((w**2).sum(axis=-1) - along**2) > self.distance
        return smooth + np.where(is_beyond[..., None], self.shift, 0.0)


@lru_cache(1)
def posterior(name: str) -> Posterior:
    number = int(name.removeprefix("edge"))
    generator = np.random.default_rng([number, 1])
    kind, dim = KINDS[number % 2], int(generator.integers(2, 7))
    turn = stats.ortho_group.rvs(dim, random_state=generator)
    factor = turn * np.exp(generator.uniform(math.log(0.03), math.log(0.3), dim))
    # Half are bounds on one parameter.
    normal = factor[0] if generator.random() < 0.5 else generator.standard_normal(dim)
    is_flat = generator.random() < 0.7
    shift = generator.standard_normal(_OUTPUTS) * generator.uniform(0.1, 0.6)
    solver = Solver(
        centre=generator.uniform(-2, 2, dim),
        factor=factor,
        slopes=stats.ortho_group.rvs(_OUTPUTS, random_state=generator)[:dim],
        bends=generator.standard_normal((dim, _OUTPUTS)) / (2 * dim**0.5),
        normal=normal / np.linalg.norm(normal),
        distance=generator.uniform(0.5, 2.8),
        curvature=0.0 if is_flat else generator.uniform(-0.1, 0.1),
        shift=shift if kind == "near jump" else np.full(_OUTPUTS, math.inf),
    )

    def log_likelihoods(x: np.ndarray) -> np.ndarray:
        return stats.norm.logpdf(0) * _OUTPUTS - (solver.outputs(x) ** 2).sum(axis=-1) / 2

    model = SimpleNamespace(
        prior={"x": stats.uniform(np.full(dim, -5.0), 10)},
        log_likelihood=lambda p: float(log_likelihoods(p["x"])),
    )
    if number % 4 < 2:  # the other half hide their outputs
        model.forward = lambda p: solver.outputs(p["x"])
        model.data, model.sd = np.zeros(_OUTPUTS), 1.0
    student = stats.multivariate_t(np.zeros(dim), 1.2 * np.eye(dim), df=8, seed=generator)
    steps = student.rvs(_REFERENCE_DRAWS)
    points = solver.centre + steps @ factor.T
    log_weights = log_likelihoods(points) - student.logpdf(steps) + np.linalg.slogdet(factor)[1]
    log_weights[np.abs(points).max(axis=1) > 5] = -math.inf
    weights = special.softmax(log_weights)
    copies = np.diff(np.floor(np.cumsum(weights) * len(points)), prepend=0).astype(int)
    log_evidence = special.logsumexp(log_weights, b=1 / len(points)) - dim * math.log(10)
    reference = reference_of(np.repeat(points, copies, axis=0), float(log_evidence))
    return Posterior(model, reference | {"n_eff": 1 / (weights @ weights)}, {"kinds": [kind]})
