import numpy as np
import pytest

from daslice.kernels.learning.bend_fit import fit_bends, log_shape
from daslice.kernels.learning.bend_start import bends_like
from daslice.kernels.learning.bends import bend_one
from daslice.kernels.target.frame import Frame
from daslice.study.problems import hard


def fitted(name):
    """A fit to 300 exact draws, and 2,000 more."""
    z = np.random.default_rng(0).standard_normal((2300, hard.TARGETS[name][1]))
    if name == "funnel":
        points = np.column_stack([3 * z[:, 0], z[:, 1:] * np.exp(1.5 * z[:, :1])])
    else:
        points = np.column_stack([z[:, 0], z[:, 0] ** 2 + z[:, 1] / 2])
    values = np.array(list(map(hard.TARGETS[name][0], points)))
    rough = Frame.diagonal(points.mean(axis=0), points.std(axis=0))
    start = bends_like(points[:300], np.arange(points.shape[1]), rough)
    fit = fit_bends(start, points[:300], values[:300], values.min())
    return fit, points[300:], values[300:]


@pytest.mark.parametrize("name", ["funnel", "banana"])
def test_a_fit_explains_unseen_points(name):
    fit, points, values = fitted(name)
    r, log_jacobian = fit.bends.straighten(points)
    assert np.std(values - log_shape(r, fit.bends.tail) - log_jacobian) < 0.1


def test_the_inverse_and_both_jacobians_agree_with_finite_differences():
    fit, points, _ = fitted("funnel")
    bends = fit.bends
    bends.skews[:] = np.linspace(-0.3, 0.3, 10).reshape(2, 5)
    r, log_jacobian = bends.straighten(points)
    np.testing.assert_allclose(bends.bend(r), points, rtol=1e-7, atol=1e-9)
    slopes = (bends.straighten(points[0] + 1e-7 * np.eye(5))[0] - r[0]) / 1e-7
    assert np.linalg.slogdet(slopes)[1] == pytest.approx(log_jacobian[0], abs=1e-4)
    back = bend_one(r[0], bends.terms, bends.coefficients, bends.skews, np.zeros(5))
    assert back + bends.frame.log_volume() == pytest.approx(-log_jacobian[0])
