"""Likelihoods on visible outputs: any at all, and Gaussian noise of unknown level."""

import json
import math
import pickle

import numpy as np
import pytest
from scipy import stats

import daslice
from daslice.kernels.errors import InputError
from daslice.kernels.target.forward import forward_model
from daslice.kernels.target.noise import GaussianNoise, gaussian_noise
from daslice.study.model.closures import fingerprint
from truths import assert_follows

pytestmark = pytest.mark.filterwarnings("ignore::daslice.DasliceWarning")

TIMES = np.arange(6.0).reshape(3, 2)
COUNTS = np.array([[1, 0], [3, 4], [4, 7]])
MASKED = np.ma.array(COUNTS, mask=[[0, 1], [0, 0], [0, 0]])
COV = np.eye(6) + 0.5
P = {"rate": 1.2, "level": 0.7}


def line(p):
    assert list(p) == ["rate"]
    return 1 + p["rate"] * TIMES


def wave(p):
    return np.exp(1j * line(p))


def poisson(outputs, p):
    return stats.poisson.logpmf(COUNTS, outputs + p["level"]).sum()


def level(p):
    return p["level"]


def levels(p):
    return p["level"] * np.array([1, 2])


def normal(errors, sd):
    return stats.norm.logpdf(errors, scale=sd).sum()


def noise(*arguments, **options):
    return gaussian_noise(*arguments, nuisance=["level"], **options)


ERRORS, WAVE = line({"rate": 1.2}) - COUNTS, wave({"rate": 1.2}) - 1j * COUNTS
PARTS = np.array([WAVE.real, WAVE.imag])
MODELS = {
    "poisson": (forward_model(line, poisson, nuisance="level"), poisson(ERRORS + COUNTS, P)),
    "fixed": (noise(line, COUNTS, [1, 2]), normal(ERRORS, [1, 2])),
    "one level": (noise(line, COUNTS, level), normal(ERRORS, 0.7)),
    "a level a series": (noise(line, COUNTS, levels), normal(ERRORS, [0.7, 1.4])),
    "masked": (noise(line, MASKED, level), normal(ERRORS[~MASKED.mask], 0.7)),
    "complex": (noise(wave, 1j * COUNTS, levels), normal(PARTS, [0.7, 1.4])),
    "complex, masked": (noise(wave, 1j * MASKED, 2), normal(PARTS[:, ~MASKED.mask], 2)),
    "complex, correlated": (
        noise(wave, 1j * COUNTS, cov=COV),
        stats.multivariate_normal(cov=COV).logpdf(PARTS.reshape(2, 6)).sum(),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_process_that_never_solved_gets_the_same_likelihood_from_the_outputs(name):
    model, truth = MODELS[name]
    before = fingerprint(model)
    assert model(P) == pytest.approx(truth)
    assert fingerprint(model) == before
    outputs, other = model.solve(P), pickle.loads(pickle.dumps(model))
    assert (outputs.ndim, outputs.dtype) == (1, np.float64)
    other.adopt(json.loads(json.dumps(model.layout)))
    assert other.log_likelihood_at(outputs, P) == pytest.approx(truth)
    second = {"rate": 0.3, "level": 2.0}
    both = other.log_likelihoods(np.array([outputs, model.solve(second)]), iter([P, second]))
    assert both == pytest.approx([truth, model(second)])


def test_only_fixed_noise_is_a_gaussian_noise_and_it_has_the_released_fingerprint():
    assert not isinstance(MODELS["one level"][0], GaussianNoise)
    released = "ef4f474637240f8ffd377f749c6bc11482d912fd663d6bbd4c12a93b98d36b44"
    assert fingerprint(gaussian_noise(abs, [1.0, 2.0], [0.5, 1.0])) == released


def test_noise_and_whitened_residuals():
    model = MODELS["a level a series"][0]
    assert model.noise(P) == pytest.approx([0.7, 1.4] * 3)
    assert model.whitened(model.solve(P), P) == pytest.approx((ERRORS / [0.7, 1.4]).ravel())
    assert MODELS["complex, correlated"][0].noise(P) == pytest.approx(np.full(12, 1.5**0.5))
    assert MODELS["poisson"][0].noise(P) is MODELS["poisson"][0].whitened(np.ones(6), P) is None


@pytest.mark.parametrize("dtype", [int, np.float32, np.complex64, complex])
def test_the_likelihood_gets_the_outputs_as_forward_gave_them(dtype):
    got = []
    model = forward_model(lambda x: COUNTS.astype(dtype).T, lambda y, x: got.append(y) or 0.0)
    model.log_likelihood_at(model.solve(None), None)
    np.testing.assert_array_equal(got[0], COUNTS.astype(dtype).T, strict=True)
    model.log_likelihood_at(model.solve(None) + 0.1, None)
    np.testing.assert_array_equal(got[1].real, COUNTS.T + 0.1)


def test_functions_may_change_their_arguments_and_reuse_their_arrays():
    buffer = np.zeros(2)

    def forward(x):
        buffer[:], x[:] = x, 0
        return buffer

    def spoiling(outputs, x):
        outputs += x
        return outputs.sum()

    for model in (forward_model(forward, spoiling), gaussian_noise(forward, [0, 0], np.sum)):
        first = model.solve(x := np.ones(2))
        model.log_likelihood_at(first, x)
        model.solve(2 * x)
        assert first.tolist() == x.tolist() == [1, 1]


def test_derived_values_pass_through():
    model = forward_model(np.exp, lambda y, x: (-1.0, {"total": y.sum()}))
    assert model(np.zeros(2)) == (-1.0, {"total": 2})
    assert model.log_likelihood_at(np.ones(2), None) == -1


def test_a_nan_is_named_by_the_users_index():
    outputs = np.where(TIMES % 2, math.nan, 1)
    model = gaussian_noise(lambda x: outputs * 1j, MASKED * 1j, 1)
    assert "index [1, 1], and at 1 more of its 6" in model.explain(model.solve(None))
    assert model.explain(np.ones(10)) is None


def test_a_change_of_shape_is_refused_in_any_process():
    model = forward_model(np.ones, lambda y, x: 0.0)
    model(3)
    with pytest.raises(InputError, match=r"shape \(3,\) in one call, and real of shape \(4,\)"):
        model(4)
    with pytest.raises(InputError, match="and complex of shape"):
        model.adopt({"shape": [3], "dtype": "<c16"})


def test_an_sd_of_zero_is_outside_the_support_and_a_negative_one_is_named():
    model = MODELS["one level"][0]
    assert model(P | {"level": 0.0}) == model(P | {"level": math.inf}) == -math.inf
    with pytest.raises(ArithmeticError, match="sd must be positive, but the function returned -1"):
        model(P | {"level": -1.0})
    assert np.isnan(model.log_likelihoods(np.ones((1, 6)), [P | {"level": -1.0}])).all()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: forward_model(line, 3), "log_likelihood must be a function"),
        (lambda: forward_model(line, poisson, nuisance=[0]), "by name"),
        (lambda: forward_model(lambda p: {"a": "text"}, poisson)(P), "'a' in the outputs"),
        (lambda: gaussian_noise(lambda p: {"a": 1}, [1], 1)(P), "in one array"),
        (lambda: noise(line, COUNTS, lambda p: np.ones(4))(P), "sd must match data"),
        (lambda: noise(line, COUNTS, cov=level), "use forward_model"),
        (lambda: daslice.sample(noise(line, COUNTS, level), [1.0]), "dict of named priors"),
        (lambda: MODELS["poisson"][0].check(["level"]), "leaves forward none"),
        (
            lambda: daslice.sample(MODELS["poisson"][0], prior={"levl": stats.norm()}),
            "nuisance has 'level', the prior not. Did you mean 'levl'",
        ),
    ],
)
def test_refusals_name_the_cause(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


def test_forward_is_told_why_it_lacks_a_parameter():
    with pytest.raises(KeyError, match="since nuisance names it"):
        noise(level, 1.0, level)(P)


def test_an_unknown_noise_level_keeps_the_error_model_and_the_exact_posterior():
    """With a flat prior on the slope and on the log of the level, both margins are known."""
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 40)
    data = 2e-3 * times + 1e-4 * rng.standard_normal(40)
    prior = {"slope": stats.uniform(0, 4e-3), "level": stats.loguniform(1e-6, 1e-2)}
    fine = noise(lambda p: p["slope"] * times, data, level)
    coarse = noise(lambda p: 0.7 * p["slope"] * times + 5e-4 * np.cos(9 * times), data, level)
    options = {"prior": prior, "adapt": True, "draws": 2000, "chains": 1, "seed": 1}
    seen = daslice.sample(fine, approx=coarse, **options)
    hidden = daslice.sample(fine, approx=coarse.__call__, **options)
    assert seen["exact_evals"] < 1.01 * 2000 < hidden["exact_evals"]

    slope = times @ data / (times @ times)
    squares = ((data - slope * times) ** 2).sum()
    assert_follows(seen["slope"], stats.t(39, slope, (squares / 39 / (times @ times)) ** 0.5))
    assert_follows(squares / seen["level"] ** 2, stats.chi2(39))
