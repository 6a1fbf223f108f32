"""True means of f for the built-in problems, none of them from a Markov chain's average."""

from collections.abc import Callable

import numpy as np

from daslice.kernels.arrays import Array
from daslice.study.model.built import Model
from daslice.study.problems import hard

INVERSE_MEAN = 1.3748  # ± 0.0004, by importance sampling, for the default parameters
_WEIGHTED_DRAWS, _CHEAP_DRAWS = 40_000, 4_000_000


def reference_mean(model: Model, states: Callable[[], Array]) -> float:
    """NaN where none is known. `states` gives posterior draws, to shape a proposal with."""
    bundle = model.bundle
    name = bundle.module.removeprefix("daslice.study.problems.")
    if name == "hard":
        return hard.TARGETS[bundle.params["target"]][3]
    if name == "inverse" and not bundle.params and bundle.h_ref == 2.0**-11:
        return INVERSE_MEAN
    return importance_mean(model, states()) if name == "logistic" else np.nan


def importance_mean(model: Model, states: Array) -> float:
    """The mean of f under a Gaussian like the posterior, plus an importance-sampled difference."""
    generator = np.random.default_rng(0)
    centre, factor = states.mean(axis=0), np.linalg.cholesky(1.05 * np.cov(states.T))

    def draw(count: int) -> tuple[Array, Array, Array]:
        whitened = generator.standard_normal((count, len(centre)))
        points = centre + whitened @ factor.T
        return whitened, points, model.quantities(points, slice(None))[:, 0]

    whitened, points, f = draw(_WEIGHTED_DRAWS)
    logs = np.array(list(map(model.level(model.bundle.h_ref), points)))
    logs += (whitened**2).sum(axis=1) / 2
    if model.prior:
        logs -= (model.prior.whiten(points) ** 2).sum(axis=1) / 2
    difference = np.average(f, weights=np.exp(logs - logs.max())) - f.mean()
    batches = [draw(_WEIGHTED_DRAWS)[2].mean() for _ in range(_CHEAP_DRAWS // _WEIGHTED_DRAWS)]
    return float(np.mean(batches) + difference)
