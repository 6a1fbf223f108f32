"""Choose h from a short pilot.

A short chain's n_eff is too noisy to rank levels. The mean squared jump of f is not: it gives the
lag-one autocorrelation ρ, and (1 - ρ) / (1 + ρ) is n_eff/n if the correlations decay geometrically.
"""

import time
from typing import NamedTuple

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.chain import Chain, ChainSpec
from daslice.study.model import Model
from daslice.study.spec import Study

BATCHES = 20
_RESAMPLES = 400


class Prediction(NamedTuple):
    """One entry for each of the study's levels."""

    gain: Array  # over the same sampler without an approximation
    gain_low: Array  # a 95% interval
    gain_high: Array
    seconds_per_step: Array
    exact_evals_per_step: Array
    seconds: float  # what the pilot cost


def predict_gains(model: Model, study: Study, label: str, steps: int, seed: int) -> Prediction:
    began, variant = time.perf_counter(), study.variant(label)
    exact = model.level(study.h_ref)
    clock = f"{study.clock or ('wall' if getattr(exact, 'external', False) else 'cpu')}_time"

    def chain(h: float, x0: Array, burn_in: int) -> Chain:
        target = model.target(variant.levels(h, study.h_ref), variant.method)
        entropy = (seed, study.levels.index(h), burn_in)
        return Chain(ChainSpec(target, variant.method, x0, entropy, burn_in, model.quantities))

    # One plain burn-in finds the bulk for all levels. An adaptive chain also needs its own.
    warm = chain(study.h_ref, model.problem.x0, min(study.burn_in, max(steps, 1000)))
    warm.advance(1)
    own_burn_in = warm.steps - 1 if variant.method.adapt else 0
    chains = [chain(h, warm.x, own_burn_in) for h in study.levels]
    batch = max(2, steps // BATCHES)
    values = np.empty((len(chains), BATCHES, batch))
    elapsed = np.zeros((len(chains), BATCHES + 1))
    # Levels take turns, so that a machine whose speed drifts treats them alike.
    for turn in range(BATCHES):
        for index, running in enumerate(chains):
            values[index, turn] = running.advance((turn + 1) * batch)["f"][:, 0]
            elapsed[index, turn + 1] = running.costs()[clock]
    jumps, costs = (np.diff(values) ** 2).mean(axis=2), np.diff(elapsed) / batch
    plain = study.levels.index(study.h_ref)

    def gains(batches: Array | slice) -> Array:
        with np.errstate(invalid="ignore", divide="ignore"):
            decay = np.minimum(jumps[:, batches].mean(axis=1) / (2 * values.var()), 1.0)
            efficiency = decay / (2 - decay) / costs[:, batches].mean(axis=1)
            return efficiency / efficiency[plain]

    picks = np.random.default_rng(seed).integers(BATCHES, size=(_RESAMPLES, BATCHES))
    low, high = np.quantile([gains(pick) for pick in picks], [0.025, 0.975], axis=0)
    evaluations = np.array([running.costs()["exact_evals"] for running in chains])
    return Prediction(
        gains(slice(None)),
        low,
        high,
        costs.mean(axis=1),
        evaluations / (BATCHES * batch),
        time.perf_counter() - began,
    )
