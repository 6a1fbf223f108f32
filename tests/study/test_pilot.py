import numpy as np
import pytest

from daslice.study.pilot import autocorrelation_times


@pytest.mark.parametrize("weights", [(3.0, 1.0), (1e-6, 0.0)])
def test_a_slow_direction_behind_a_fast_one_counts(weights):
    """x is two independent autoregressions of variance 1, and f is weights·x."""
    rho, squares = np.array([0.1, 0.98]), np.square(weights)
    variables = np.vstack([weights, np.eye(2)])
    jumps = variables * (2 * (1 - rho)) @ variables.T
    truth = squares @ ((1 + rho) / (1 - rho)) / squares.sum()
    assert autocorrelation_times(variables @ variables.T, jumps[None]) == pytest.approx([truth])
