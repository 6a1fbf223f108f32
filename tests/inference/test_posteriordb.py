"""A real posterior with local modes, against posteriordb's reference draws."""

import os
from pathlib import Path

import numpy as np
import pytest

from truths import infer

SEEDS = [4, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(20) if seed != 4)]


@pytest.fixture
def lotka_volterra(monkeypatch):
    if not os.environ.get("DASLICE_POSTERIORDB"):
        pytest.skip("set DASLICE_POSTERIORDB to the path of a clone of posteriordb")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks" / "costly")
    from posteriors import posterior

    return posterior("lotka_volterra")


@pytest.mark.parametrize("seed", SEEDS)
def test_lotka_volterra_is_found_although_the_start_leads_to_a_local_mode(lotka_volterra, seed):
    reference = lotka_volterra.reference
    result = infer(lotka_volterra.model.log_density, x0=lotka_volterra.x0, seed=seed)
    means = lotka_volterra.constrain(result["x"].values).mean(axis=(0, 1))
    error = reference.std(axis=0) * np.sqrt(1 / 1000 + 1 / len(reference))
    assert (abs(means - reference.mean(axis=0)) < 4.5 * error).all()
