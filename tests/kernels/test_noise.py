import math
import pickle

import numpy as np
import pytest
from scipy import stats

from daslice.kernels.errors import InputError
from daslice.kernels.learning.output_error import fit_output_error
from daslice.kernels.target.noise import gaussian_noise

DATA, X = np.array([1.0, 2.0, 4.0]), np.array([0.5, 1.0, 1.5])
COV = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, 0.3], [0.1, 0.3, 3.0]])


class WithUnit(np.ndarray):
    unit = "km"


@pytest.mark.parametrize(
    ("noise", "cov"),
    [({"sd": 0.5}, np.eye(3) / 4), ({"sd": [1, 2, 3]}, np.diag([1, 4, 9])), ({"cov": COV}, COV)],
)
def test_it_is_the_normal_density_of_the_data_that_are_not_masked(noise, cov):
    whole = pickle.loads(pickle.dumps(gaussian_noise(np.exp, DATA, **noise)))
    assert whole(X) == pytest.approx(stats.multivariate_normal(np.exp(X), cov).logpdf(DATA))
    gappy = gaussian_noise(np.exp, np.ma.masked_invalid([1.0, math.nan, 4.0]), **noise)
    part = stats.multivariate_normal(np.exp(X)[::2], cov[::2, ::2])
    assert gappy(X) == pytest.approx(part.logpdf(DATA[::2]))
    assert whole(np.array([math.inf, 0, 0])) == -math.inf


def test_forward_gets_x_untouched_and_its_outputs_method_is_preferred():
    class Server:
        external = True

        def __call__(self, x):
            raise AssertionError

        def outputs(self, x):
            return [x["a"], 2, 3]

    noise = gaussian_noise(Server(), DATA, 0.5)
    assert noise.residuals({"a": 2.0}).tolist() == [2, 0, -2]
    assert noise.external


@pytest.mark.parametrize("outputs", [np.ma.array(X, mask=[0, 1, 0]), [1.0, np.ma.masked, 2.0]])
def test_a_masked_output_is_not_a_number(outputs):
    assert math.isnan(gaussian_noise(lambda x: outputs, DATA, 1)(X))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sd": 0}, "sd must be positive"),
        ({"sd": [1, -1, 1]}, "sd must be positive"),
        ({"sd": np.ma.array(X, mask=[0, 1, 0])}, "sd must be positive"),
        ({"sd": [1, 1]}, "sd must match data"),
        ({"sd": None}, "either sd or cov"),
        ({"sd": None, "cov": np.ones((3, 3))}, "positive definite"),
        ({"sd": None, "cov": np.triu(COV)}, "symmetric"),
        ({"sd": None, "cov": np.eye(2)}, "cov must be 3 × 3"),
        ({"data": [1, math.nan, 2]}, "data must be finite"),
        ({"data": DATA.view(WithUnit)}, "data .* unit is 'km'"),
        ({"forward": lambda x: x.view(WithUnit)}, "outputs .* unit is 'km'"),
        ({"forward": lambda x: [*x, 1]}, r"outputs of forward must match data.*\(3,\).*\(4,\)"),
        ({"forward": lambda x: x * 1j}, "real numbers"),
        ({"forward": lambda x: np.ones((3, 2)), "data": np.ones((2, 3))}, "must match data"),
    ],
)
def test_refusals_name_the_cause(change, message):
    with pytest.raises(InputError, match=message):
        gaussian_noise(**{"forward": np.exp, "data": DATA, "sd": 1} | change)(X)


@pytest.mark.parametrize("outputs", [6, 5000])
def test_an_error_that_is_affine_in_the_outputs_is_removed(outputs):
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(80, 3))
    coarse = hidden @ rng.normal(size=(3, outputs))
    exact = coarse + 2 + hidden @ rng.normal(size=(3, outputs))
    spoilt = coarse[:60].copy()
    spoilt[3], spoilt[7] = math.nan, 1e12
    fit = fit_output_error(spoilt, exact[:60])
    assert len(fit.reads) == 3
    np.testing.assert_allclose(fit.corrected(coarse[60:]), exact[60:], atol=1e-4)


def test_an_error_that_cannot_be_predicted_widens_the_noise():
    rng = np.random.default_rng(1)
    coarse = rng.normal(size=(4000, 3))
    fit = fit_output_error(coarse, coarse + rng.multivariate_normal(DATA, COV, 4000))
    wider = stats.multivariate_normal(-DATA, np.eye(3) + COV)
    assert fit.log_likelihood_of(X) == pytest.approx(wider.logpdf(X) - wider.logpdf(-DATA), rel=0.1)


def test_too_few_distinct_pairs_give_no_fit():
    assert fit_output_error(np.ones((50, 3)), np.zeros((50, 3))) is None
