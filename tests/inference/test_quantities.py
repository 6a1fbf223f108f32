"""A quantity may be costly too: its calls are counted and kept, and a slow one is announced."""

import time

import numpy as np
import pytest

import daslice
from daslice.workflows.inference import quantities
from truths import Counted, infer

PRIOR, QUICK = {"a": (-5, 5)}, {"search": "local", "n_eff": 200}


def log_likelihood(p):
    return -2 * p["a"] ** 2


def test_its_calls_are_counted_and_none_is_made_twice():
    counted = Counted(lambda p: 3 * p["a"])
    result = infer(log_likelihood, PRIOR, quantity={"triple": counted}, **QUICK)
    assert result.attrs["quantity_evals"] == len(counted.arguments)
    assert len(counted.arguments) <= len({p["a"] for p in counted.arguments}) + 1  # for its shape


def test_its_values_are_kept_in_the_folder_and_another_quantity_gets_its_own(tmp_path):
    def run(factor):
        counted = Counted(lambda p: factor * p["a"])
        result = infer(log_likelihood, PRIOR, quantity={"q": counted}, out=tmp_path, **QUICK)
        np.testing.assert_allclose(result["q"], factor * result["a"])
        return len(counted.arguments)

    first, again, other = run(3), run(3), run(5)
    assert again <= 14 < 100 < min(first, other)


def test_a_threshold_that_has_moved_a_little_is_not_taken_for_the_stored_one(tmp_path):
    for limit in (0.0, 0.02):
        above = {"above": lambda p, limit=limit: float(p["a"] > limit)}
        result = infer(log_likelihood, PRIOR, quantity=above, out=tmp_path, **QUICK)
        assert (result["above"] == (result["a"] > limit)).all()


def test_more_calls_than_the_budget_are_named():
    with pytest.warns(daslice.DasliceWarning, match=r"quantity was called 16,00\d times"):
        daslice.infer(
            log_likelihood, PRIOR, quantity=lambda p: p["a"], tolerance=0.1, max_evals=600, seed=1
        )


def test_one_that_is_slower_than_the_model_is_announced(monkeypatch):
    def slow(p):
        time.sleep(0.002)
        return p["a"]

    monkeypatch.setattr(quantities, "_NOTICEABLE", 0.0)
    with pytest.warns(daslice.DasliceWarning, match="quantity takes longer than the model"):
        daslice.infer(log_likelihood, PRIOR, quantity=slow, seed=1, progress=False, **QUICK)
