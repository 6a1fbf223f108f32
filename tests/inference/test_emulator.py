"""With the solver's outputs in sight, `infer` needs fewer solves and stays exact."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import daslice
from daslice.kernels.inference import policy
from daslice.kernels.inference.sample import kept
from daslice.kernels.inference.search.climb import Climb
from daslice.kernels.inference.settings import Settings
from daslice.kernels.surrogates import emulated_likelihood, emulator_fit
from harness import CASES, MOST_STANDARD_ERRORS, worst_moment
from truths import Counted, assert_evidence, assert_follows, infer

TIMES = np.linspace(0, 3, 20)
DATA = 4 * np.exp(-TIMES) + 0.2 * np.cos(23 * TIMES)
PRIOR = {"start": (0, 10), "rate": (0, 3), "sd": stats.loguniform(0.01, 10)}


def decay(p):
    return p["start"] * np.exp(-p["rate"] * TIMES)


def on_a_grid(log_likelihood_of):
    """The marginal laws of PRIOR's parameters, and the log evidence."""
    edges = np.linspace(2.5, 5.5, 121), np.linspace(0.4, 1.8, 121), np.geomspace(0.03, 0.6, 81)
    start, rate, sd = np.meshgrid(*[(e[1:] + e[:-1]) / 2 for e in edges], indexing="ij")
    logs = sum(log_likelihood_of(y - start * np.exp(-rate * t), sd) for t, y in zip(TIMES, DATA))  # noqa: B905
    logs += np.log(3 / 10 * 1.4 / 3 * np.log(20) / np.log(1000) / logs.size)
    masses = special.softmax(logs)
    laws = [
        stats.rv_histogram((masses.sum(axis=tuple({0, 1, 2} - {k})), e), density=False)
        for k, e in enumerate(edges)
    ]
    return dict(zip(PRIOR, laws, strict=True)), special.logsumexp(logs)


def normal(errors, sd):
    return -((errors / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi))


def student(errors, sd):
    return np.log(0.375 / sd) - 2.5 * np.log1p((errors / sd) ** 2 / 4)


@pytest.mark.parametrize("noise", [normal, student])
def test_an_unknown_noise_level(noise):
    forward = Counted(decay)
    if noise is normal:
        likelihood = daslice.gaussian_noise(forward, DATA, lambda p: p["sd"], nuisance=["sd"])
    else:
        likelihood = daslice.forward_model(
            forward, lambda y, p: noise(DATA - y, p["sd"]).sum(), nuisance=["sd"]
        )
    result, (laws, log_evidence) = infer(likelihood, PRIOR, search="local"), on_a_grid(noise)
    for name, law in laws.items():
        assert_follows(result[name], law)
    assert_evidence(result, log_evidence)
    assert result.attrs["route"] == "emulator"
    assert result.attrs["total_exact_evals"] == len(forward.arguments)
    assert result.attrs["learning_exact_evals"] < 700


def test_nearby_solves_halve_the_climbs_and_still_find_a_second_mode(monkeypatch):
    mixing = np.random.default_rng(0).normal(size=(20, 5))

    def forward(x):
        folded = np.append((x[0] + 0.5) ** 2, x[1:])
        return mixing @ folded + np.sin(mixing[::-1] @ folded)

    likelihood = daslice.gaussian_noise(forward, forward(np.full(5, 0.2)), 0.02)
    calls, ascend = [], Climb.ascend

    def counted(climb):
        calls.append(ascend(climb).calls)
        return climb

    def median_climb(*without):
        calls.clear()
        with pytest.raises(KeyboardInterrupt):
            infer(likelihood, daslice.Gaussian(np.zeros(5), 1), without=without)
        return np.median(calls)

    def stop(state):
        ends = sorted(one.frame.centre[0] for one in state.search.modes)
        assert ends == pytest.approx([-1.2, 0.2], abs=0.01)
        raise KeyboardInterrupt

    monkeypatch.setattr(Climb, "ascend", counted)
    monkeypatch.setattr(policy, "_fit", stop)
    assert median_climb() < median_climb("nearby-slopes") / 2


def test_a_linear_model_is_learnt_in_a_few_solves_a_parameter():
    matrix, data = np.random.default_rng(0).normal(size=(2, 70, 60))
    likelihood = daslice.gaussian_noise(lambda x: matrix @ x, 5 * data[:, 0], 0.3)
    result = infer(likelihood, daslice.Gaussian(np.zeros(60), 1))
    cov = np.linalg.inv(np.eye(60) + matrix.T @ matrix / 0.09)
    mean = cov @ matrix.T @ (5 * data[:, 0]) / 0.09
    for k in (0, 59):
        assert_follows(result["x"][:, :, k], stats.norm(mean[k], cov[k, k] ** 0.5))
    assert result.attrs["learning_exact_evals"] < 10 * 60


BENT = 24  # parameters, of which the first sets the centre of three others


def bent(x):
    return np.append(x[1:4] - 0.4 * x[0] ** 2, x[4])


def assert_bent_is_right(result):
    """With the three integrated out, the first has a law in one dimension."""
    x, grid = result["x"], np.linspace(-5, 5, 2001)
    middles = (grid[1:] + grid[:-1]) / 2
    logs = stats.norm.logpdf(middles) + 3 * stats.norm.logpdf(0.4 * middles**2, 0, 1.01**0.5)
    assert_follows(x[..., 0], stats.rv_histogram((np.exp(logs), grid), density=False))
    assert_follows(x[..., 4], stats.norm(-1 / 1.01, (0.01 / 1.01) ** 0.5))
    assert_follows(x[..., -1], stats.norm())
    log_integral = special.logsumexp(logs, b=0.005) + stats.norm.logpdf(1, 0, 1.01**0.5)
    assert_evidence(result, log_integral)


@pytest.mark.slow
def test_a_curved_posterior_in_many_dimensions():
    likelihood = daslice.gaussian_noise(bent, [0, 0, 0, -1], 0.1)
    assert_bent_is_right(infer(likelihood, daslice.Gaussian(np.zeros(BENT), 1), search="local"))


def test_a_second_optimum_of_a_model_that_is_nearly_linear_is_still_found():
    def forward(x):
        return [abs(x[0] + 0.5), x[1]]

    likelihood = daslice.gaussian_noise(forward, [0.8, 0], 0.02)
    result = infer(likelihood, daslice.Gaussian([0, 0], 1), n_eff=200)
    assert 0.15 < (result["x"][:, :, 0] < -0.5).mean() < 0.47  # 0.31 by the prior's density


def test_a_solver_that_fails_in_a_region():
    def forward(x):
        return x if x[0] < 0.3 else np.full(2, np.inf)

    likelihood = daslice.gaussian_noise(forward, [0, 0], 1)
    result = infer(likelihood, daslice.Gaussian([0, 0], 1), search="local")
    assert_follows(result["x"][:, :, 0], stats.truncnorm(-np.inf, 0.3 * 2**0.5, scale=0.5**0.5))


@pytest.mark.slow
def test_a_likelihood_that_refuses_all_outputs_but_the_solvers_own():
    def on_the_circle(y, x):
        assert abs(y @ y - 1) < 1e-14
        return 20 * y[0]

    likelihood = daslice.forward_model(lambda x: [np.cos(x[0]), np.sin(x[0])], on_the_circle)
    result = infer(likelihood, x0=[0.3], prior=daslice.Gaussian([0], 1), search="local")
    grid = np.linspace(-1.5, 1.5, 601)
    masses = np.exp(20 * np.cos(grid[1:] - 0.0025) - (grid[1:] - 0.0025) ** 2 / 2)
    assert_follows(result["x"][..., 0], stats.rv_histogram((masses, grid), density=False))


ONLY_A_FIRST_EMULATOR = Settings(without=("maps", "network", "exact"), most_learning=0)


def infer_through_outputs(case, **options):
    likelihood = daslice.forward_model(np.sinh, lambda y, _: case.level(0)(np.arcsinh(y)))
    x0 = np.linspace(0.4, 0.8, len(case.mean))
    return infer(likelihood, case.prior, x0, n_eff=1000, search="local", **options)


@pytest.fixture
def wrong_emulator(monkeypatch, no_second_thoughts):
    """Its outputs are too large."""
    fit = emulated_likelihood.fit_output_emulator

    def spoilt(*arguments):
        right = fit(*arguments)
        return replace(right, offset=right.offset + 0.75, basis=1.2 * right.basis)

    monkeypatch.setattr(emulated_likelihood, "fit_output_emulator", spoilt)
    monkeypatch.setattr(emulator_fit, "_MOST_ADAPTATIONS", 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["correlated", "bounded", "flat-banana"])
def test_the_harness(name):
    assert worst_moment(CASES[name], infer_through_outputs(CASES[name])) < MOST_STANDARD_ERRORS


def test_an_emulator_that_is_wrong_on_purpose_costs_only_solves(wrong_emulator):
    result = infer_through_outputs(CASES["correlated"], _settings=ONLY_A_FIRST_EMULATOR)
    assert result.attrs["route"] == "emulator"
    assert worst_moment(CASES["correlated"], result) < MOST_STANDARD_ERRORS


def test_the_harness_catches_that_emulator_without_the_exact_test(wrong_emulator, monkeypatch):
    monkeypatch.setattr(kept, "accepts", lambda proposed, *_: np.isfinite(proposed))
    result = infer_through_outputs(CASES["correlated"], _settings=ONLY_A_FIRST_EMULATOR)
    assert worst_moment(CASES["correlated"], result) > MOST_STANDARD_ERRORS


def test_a_coarse_solver_is_corrected_on_its_outputs_under_unknown_noise():
    def level(forward):
        return daslice.gaussian_noise(forward, DATA, lambda p: p["sd"], nuisance=["sd"])

    coarse = level(lambda p: 1.1 * decay(p) + 0.1 * np.sin(3 * TIMES))
    options = {"without": ("emulator", "maps"), "level_speeds": (256.0,), "search": "local"}
    result = infer(level(decay), PRIOR, approx=coarse, **options)
    assert "corrected on its outputs" in result.attrs["method"]
    for name, law in on_a_grid(normal)[0].items():
        assert_follows(result[name], law)
