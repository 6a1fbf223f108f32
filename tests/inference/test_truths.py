"""The statistical assertions can fail."""

import numpy as np
import pytest
from scipy import stats

from truths import LEAST_N_EFF, assert_follows


def share_passed(truth, scale, count):
    """Of 100 samples that are scaled about their mean."""
    generator, passed = np.random.default_rng(0), 0
    for _ in range(100):
        draws = truth.rvs((4, count // 4), random_state=generator)
        try:
            assert_follows(truth.mean() + scale * (draws - truth.mean()), truth)
            passed += 1
        except AssertionError:
            pass
    return passed / 100


@pytest.mark.parametrize("truth", [stats.norm(3, 2), stats.gamma(3)])
@pytest.mark.parametrize("count", [300, LEAST_N_EFF + 50, 1000])
@pytest.mark.parametrize("scale", [0.8, 1.2])
def test_draws_that_are_a_fifth_too_narrow_or_too_wide_are_rejected(truth, count, scale):
    assert share_passed(truth, scale, count) <= 0.05


@pytest.mark.parametrize("truth", [stats.norm(3, 2), stats.gamma(3)])
def test_right_draws_pass(truth):
    assert share_passed(truth, 1.0, 1000) >= 0.99
