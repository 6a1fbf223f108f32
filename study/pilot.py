"""Choose h from a short pilot.

A short chain's n_eff is too noisy to rank levels. Its mean squared jumps are not, and they give the
asymptotic variance if (f, x) is a linear autoregression. The jumps of f alone would miss a slow
direction of x behind a fast one, which is just what a biased approximation makes.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.arrays import Array
from daslice.kernels.outside import AnyChain
from daslice.study.model.built import Model
from daslice.study.spec import Study, Variant

BATCHES = 20
_RESAMPLES = 400
_MAX_COORDINATES, _STEPS_A_COORDINATE = 50, 50


class Prediction(NamedTuple):
    """One entry for each of the study's levels."""

    gain: Array  # over the same sampler without an approximation
    gain_low: Array  # a 95% interval
    gain_high: Array
    seconds_per_step: Array
    exact_evals_per_step: Array
    seconds: float  # what the pilot cost


def predict_gains(
    model: Model,
    study: Study,
    variant: Variant,
    step: Callable[..., Any] | None,
    steps: int,
    seed: int,
) -> Prediction:
    """Of a built-in sampler, or of the user's `step`."""
    began, clock = time.perf_counter(), f"{study.clock or model.default_clock}_time"

    def chain(h: float, x0: Array, burn_in: int) -> AnyChain:
        levels, entropy = variant.levels(h, study.h_ref), (seed, study.levels.index(h), burn_in)
        return model.chain_spec(variant, step, levels, x0, entropy, burn_in).start()

    # One plain burn-in finds the bulk for all levels. An adaptive chain also needs its own.
    warm = chain(study.h_ref, model.problem.x0, min(study.burn_in, max(steps, 1000)))
    warm.advance(1)
    own_burn_in = warm.steps - 1 if variant.method and variant.method.adapt else 0
    chains = [chain(h, warm.x, own_burn_in) for h in study.levels]
    batch = max(2, steps // BATCHES)
    size = 1 + min(len(warm.x), _MAX_COORDINATES, steps // _STEPS_A_COORDINATE)
    jumps, spreads = np.empty((2, len(chains), BATCHES, size, size))
    means = np.empty((len(chains), BATCHES, size))
    elapsed = np.zeros((len(chains), BATCHES + 1))
    # Levels take turns, so that a machine whose speed drifts treats them alike.
    for turn in range(BATCHES):
        for index, running in enumerate(chains):
            trace = running.advance((turn + 1) * batch)
            values = np.column_stack([trace["f"][:, 0], trace["x"][:, : size - 1]])
            moves = np.diff(values, axis=0)
            jumps[index, turn] = moves.T @ moves / len(moves)
            means[index, turn], spreads[index, turn] = values.mean(axis=0), np.cov(values.T, ddof=0)
            elapsed[index, turn + 1] = running.costs()[clock]
    # All levels sample one posterior, so they share its covariance.
    covariance = spreads.mean(axis=(0, 1)) + np.cov(means.reshape(-1, size).T, ddof=0)
    costs, plain = np.diff(elapsed) / batch, study.levels.index(study.h_ref)

    def gains(batches: NDArray[np.integer]) -> Array:
        with np.errstate(invalid="ignore", divide="ignore"):
            times = autocorrelation_times(covariance, jumps[:, batches].mean(axis=1))
            efficiency = 1 / (times * costs[:, batches].mean(axis=1))
            return efficiency / efficiency[plain]

    picks = np.random.default_rng(seed).integers(BATCHES, size=(_RESAMPLES, BATCHES))
    low, high = np.quantile([gains(pick) for pick in picks], [0.025, 0.975], axis=0)
    evaluations = np.array([running.costs()["exact_evals"] for running in chains])
    return Prediction(
        gains(np.arange(BATCHES)),
        low,
        high,
        costs.mean(axis=1),
        evaluations / (BATCHES * batch),
        time.perf_counter() - began,
    )


def autocorrelation_times(covariance: Array, jumps: Array) -> Array:
    """n / n_eff of the first variable, for each matrix J of mean squared jumps: 4 c·J⁻¹c - 1.

    c holds the variables' correlations with the first. For a reversible chain it is a lower bound.
    """
    scales = np.sqrt(np.diag(covariance))
    scales = np.where(scales > 0, scales, 1.0)
    units = np.outer(scales, scales)
    c = (covariance / units)[0]
    regular = jumps / units + 1e-10 * np.eye(len(c))  # f may be one of the coordinates
    return np.maximum(4 * np.linalg.solve(regular, c[None, :, None])[..., 0] @ c - 1, 1.0)
