import arviz
import numpy as np
import pytest
from scipy.signal import lfilter

from daslice.kernels.diagnostics import (
    autocovariances,
    estimate,
    half_moments,
    r_hat,
    r_hat_from_moments,
)


def autoregressive(rho, chains, draws):
    noise = np.random.default_rng(3).standard_normal((chains, draws + 1000))
    return lfilter([1], [1, -rho], noise)[:, 1000:]


@pytest.mark.parametrize("rho", [-0.4, 0.0, 0.9])
def test_the_asymptotic_variance_of_an_autoregression(rho):
    result = estimate(autoregressive(rho, 2, 200_000))
    assert result.asymptotic_variance == pytest.approx((1 - rho) ** -2, rel=4 * result.n_eff_error)


@pytest.mark.parametrize("chains", [1, 4])
@pytest.mark.parametrize("rho", [0.0, 0.6, 0.97])
def test_agreement_with_arviz(rho, chains):
    draws = autoregressive(rho, chains, 5001)
    assert estimate(draws).n_eff == pytest.approx(arviz.ess(draws, method="mean"), rel=0.01)
    if chains > 1:
        assert r_hat(draws) == pytest.approx(arviz.rhat(draws), rel=1e-4)


def test_a_chain_with_a_long_memory_agrees_with_arviz():
    draws = autoregressive(0.9998, 2, 300_001)
    assert estimate(draws).n_eff == pytest.approx(arviz.ess(draws, method="mean"), rel=0.01)


@pytest.mark.parametrize("length", [1, 2, 2048, 2049, 2**16, 140_001])
def test_autocovariances_are_the_sums_of_products(length):
    chains = 1e3 + autoregressive(0.9, 2, length)
    centred = chains - chains.mean(axis=1, keepdims=True)
    for covariances in autocovariances(list(chains)):
        for lag in np.linspace(0, len(covariances) - 1, 9).astype(int):
            products = centred[:, : length - lag] * centred[:, lag:]
            assert covariances[lag] == pytest.approx(products.sum() / chains.size, abs=1e-11)
    assert len(covariances) == length


def test_the_stated_error_of_n_eff_matches_its_spread():
    results = [estimate(chain[None]) for chain in autoregressive(0.8, 150, 10_000)]
    spread = np.std(np.log([result.n_eff for result in results]))
    assert 0.6 < spread / np.mean([result.n_eff_error for result in results]) < 1.3


def test_a_chain_that_never_moves_has_no_n_eff():
    result = estimate(np.full((2, 100), 0.1))
    assert result.mean == pytest.approx(0.1)
    assert np.isnan([result.n_eff, result.mcse]).all()


def test_r_hat_sees_chains_that_disagree():
    draws = autoregressive(0.5, 4, 2000)
    apart = draws + np.array([[0], [0], [0], [2]])
    for measure in (r_hat, lambda d: r_hat_from_moments(np.vstack(list(map(half_moments, d))))):
        assert measure(draws) < 1.01
        assert measure(apart) > 1.1


@pytest.mark.parametrize("spreads", [(1, 1, 1, 1), (1, 1, 1, 4)])
def test_r_hat_of_repeated_values_agrees_with_arviz(spreads):
    noise = np.random.default_rng(0).standard_normal((4, 100))
    draws = np.repeat(np.round(noise * np.array(spreads)[:, None]), 4, axis=1)
    assert r_hat(draws) == pytest.approx(arviz.rhat(draws), rel=1e-9)
