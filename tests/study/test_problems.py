"""The built-in problems against reference values, and the compiled densities against NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import daslice
from daslice.kernels.target.terms import CompiledFunction
from daslice.study.problems import hard, inverse, logistic, stand_in
from daslice.study.problems.logistic_compiled import sum_log_sigmoid
from daslice.study.table.reader import read_table

ENGINES = ["compiled", "numpy"]
K = np.arange(1, 101)
INVERSE = {engine: inverse.build(engine=engine) for engine in ENGINES}
LOGISTIC_MEAN = [-2.4890, 0.6875, 0.0414, -6.0971, -0.4074, -1.4954, -1.6583]
LOGISTIC_SD = [0.0349, 0.0707, 0.0406, 0.0648, 0.0300, 0.0801, 0.0679]
seeds = st.integers(0, 2**32)
oddities = st.lists(
    st.sampled_from([np.nan, np.inf, -np.inf, 1e300, -1e300, 0.0, -745.0]), max_size=2
)


@pytest.mark.parametrize("engine", ENGINES)
def test_inverse_reference_values(engine):
    problem, x = INVERSE[engine], (-1.0) ** K / K
    expected = {
        2: -46.87897560467663,
        5: -35.365311567905735,
        8: -34.3584142639291,
        11: -34.3433549559572,
    }
    for power, value in expected.items():
        assert problem.log_likelihood_at(2.0**-power)(x) == pytest.approx(value, rel=1e-12)
    assert problem.quantity(x) == pytest.approx(0.7179144970341287, rel=1e-12)
    forward = [0.3766548362614325, 0.8261924299853635, 1.3625966847404203]
    np.testing.assert_allclose(inverse.forward(inverse.sine_basis(2**-11, 100), x), forward, 1e-13)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@given(seeds, st.integers(1, 80), st.sampled_from([1e-9, 1, 10, 300, 3000]), oddities)
def test_the_compiled_inverse_problem_agrees_with_numpy(seed, quarter, size, odd):
    x = size * np.random.default_rng(seed).standard_normal(100) / K
    x[: len(odd)] = odd
    fast, oracle = (INVERSE[e].log_likelihood_at(1 / (4 * quarter))(x) for e in ENGINES)
    np.testing.assert_allclose(fast, oracle, rtol=1e-12)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@given(
    seeds,
    st.integers(1, 2400),
    st.sampled_from([1e-12, 1, 30, 1e3, 1e200]),
    st.sampled_from([0, 6, 40, -40]),
    oddities,
)
def test_the_compiled_logistic_density_agrees_with_numpy(seed, rows, spread, centre, odd):
    generator = np.random.default_rng(seed)
    margins = centre + spread * generator.standard_normal(rows)
    margins[generator.integers(rows, size=len(odd))] = odd
    fast = CompiledFunction(sum_log_sigmoid, np.ones(1))(margins)
    np.testing.assert_allclose(fast, -np.logaddexp(0, -margins).sum(), rtol=1e-12)


def test_the_inverse_posterior():
    problem = INVERSE["compiled"]
    result = daslice.sample(
        problem.log_likelihood_at(2**-11),
        problem.x0,
        approx=problem.log_likelihood_at(2**-3),
        prior=problem.prior,
        quantity=problem.quantity,
        draws=40_000,
        seed=1,
    )
    table = daslice.estimate(result.isel(dim=slice(3)))
    error = np.hypot(table["mcse"].values, [0.0009, 0.0003, 0.0003, 0.0004])
    assert (abs(table["mean"] - [0.2666, 2.0948, -0.2903, 1.3748]) < 4 * error).all()


@pytest.mark.parametrize("engine", ENGINES)
def test_the_logistic_reference_value(city_types, engine):
    table = read_table(city_types, label="Type", positive="Residential", features=stand_in.FEATURES)
    signed = logistic.design_matrix(table.features) * np.where(table.positive, 1, -1)[:, None]
    value = logistic.log_likelihood_at(signed, engine, 0)(
        np.array([-2.5, 0.7, 0, -6, -0.4, -1.5, -1.7])
    )
    assert value == pytest.approx(-6915.507444829778, rel=1e-12)


@pytest.mark.parametrize(("sampler", "adapt"), [("polar", False), ("elliptical", True)])
@pytest.mark.filterwarnings("ignore::daslice.DasliceWarning")
def test_the_logistic_posterior(city_types, sampler, adapt):
    problem = logistic.build(str(city_types))
    exact, cheap = map(problem.log_likelihood_at, (0, 0.75))
    options = {"sampler": sampler, "adapt": adapt, "width": 0.1, "draws": 12_000, "chains": 1}
    result = daslice.sample(exact, problem.x0, approx=cheap, prior=problem.prior, seed=1, **options)
    table = daslice.estimate(result)
    # The reference includes the row that is held out here, which can move a mean by 0.001.
    assert (abs(table["mean"] - LOGISTIC_MEAN) < 4 * table["mcse"] + 0.001).all()
    error = result["x"].std(["chain", "draw"]).values / LOGISTIC_SD - 1
    assert (abs(error) < 4 / np.sqrt(table["n_eff"])).all()


def test_the_stand_in_resembles_the_real_data(city_types):
    table = read_table(city_types, label="Type", positive="Residential", features=stand_in.FEATURES)
    features, positive = stand_in.generate()
    assert features.shape == table.features.shape
    for kind in (True, False):
        for moment in (np.mean, np.std):
            real = moment(table.features[table.positive == kind], axis=0)
            np.testing.assert_allclose(moment(features[positive == kind], axis=0), real, rtol=0.1)


def test_logistic_subsets_are_nested_and_weighted_up():
    signed, x = np.random.default_rng(0).standard_normal((20, 2)), np.array([0.3, -1.0])
    expected = -4 * np.logaddexp(0, -signed[:5] @ x).sum()
    assert logistic.log_likelihood_at(signed, "compiled", 0.75)(x) == pytest.approx(expected)


@pytest.mark.slow
def test_the_bimodal_variances(tmp_path, client):
    cube = daslice.run("bimodal", tmp_path, client=client, seeds=1, draws=100_000).sel(h=1, seed=0)
    truths = {"ideal": 2 + norm.pdf(1) / norm.cdf(1), "metropolis": 31.6}
    for sampler, truth in truths.items():
        cell = cube.sel(sampler=sampler)
        assert abs(cell["mean"]) < 4 * cell["mcse"]
        assert abs(cell["asymptotic_variance"] / truth - 1) < 4 * cell["n_eff_error"]
    assert cube["move_rate"].sel(sampler="metropolis") == pytest.approx(0.281, abs=0.01)


@pytest.mark.parametrize("name", ["banana", "two-modes"])
def test_the_hard_targets_known_means(name):
    density, _, quantity, truth = hard.TARGETS[name]
    grid = np.stack(np.meshgrid(np.arange(-9, 9, 0.1), np.arange(-9, 30, 0.2)), -1).reshape(-1, 2)
    mean = np.average(list(map(quantity, grid)), weights=np.exp(list(map(density, grid))))
    assert mean == pytest.approx(truth, abs=1e-4)
