import numpy as np
import pytest
from scipy import stats

from daslice.kernels.learning.margins import fit_margins


@pytest.fixture(scope="module")
def skewed():
    z = np.random.default_rng(0).normal(size=(4000, 4))
    return np.column_stack([np.exp(z[:, 0]), 5 + 1e-6 * z[:, 1], np.sinh(2 * z[:, 2]), z[:, 3]])


def test_skewed_margins_become_normal_and_normal_ones_stay_straight(skewed):
    margins = fit_margins(skewed)
    assert max(stats.kstest(z, "norm").statistic for z in margins.forward(skewed).T) < 0.04
    assert (np.ptp(margins.table[..., 1], axis=1) > 0).tolist() == [True, False, True, False]


def test_the_maps_and_the_jacobian_agree_far_into_the_tails(skewed):
    margins = fit_margins(skewed)
    z = 4 * np.random.default_rng(1).normal(size=(200, 4))
    x = margins.inverse(z)
    np.testing.assert_allclose(margins.forward(x), z, atol=1e-7)
    slopes = (margins.inverse(z + 1e-4) - margins.inverse(z - 1e-4)) / 2e-4
    np.testing.assert_allclose(margins.log_jacobian(z), np.log(slopes).sum(axis=1), atol=1e-4)
    invert, out = margins.point_inverse(), np.empty(4)
    for point, image in zip(z, x, strict=True):
        assert invert(point, out) == pytest.approx(margins.log_jacobian(point))
        np.testing.assert_allclose(out, image, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_no_map_is_kept_for_a_gaussian_a_straight_ridge_or_a_stuck_chain(seed):
    rng = np.random.default_rng(seed)
    assert fit_margins(rng.normal(size=(2000, 10))) is None
    along = rng.gamma(2, size=2000)
    ridge = np.column_stack([along, -along + 1e-3 * rng.normal(size=2000)])
    ridge = np.column_stack([ridge, along + rng.normal(size=2000)])
    ridge[:, 1] += ridge[:, 2]
    assert fit_margins(ridge) is None
    assert fit_margins(np.ones((2000, 2))) is None
