"""`infer` against closed forms and quadrature, also with a fit that is bad on purpose."""

import math
from dataclasses import replace

import arviz
import numpy as np
import pytest
from scipy import special, stats

import daslice
from daslice.kernels.diagnostics import estimate
from daslice.kernels.inference import ratios
from daslice.kernels.inference.sample import kept
from daslice.kernels.inference.sample.independent import IndependentDraws
from daslice.kernels.surrogates.proposal import Proposal
from daslice.kernels.target.frame import Frame
from daslice.study.problems import hard
from harness import CASES, MOST_STANDARD_ERRORS, worst_moment
from truths import ONLY_SLICES, Counted, assert_evidence, assert_follows, infer


def infer_case(case, **options):
    x0 = case.scale * np.linspace(0.4, 0.8, len(case.mean))
    return infer(case.level(0), case.prior, x0, n_eff=2000, **options)


@pytest.mark.parametrize("bias", [None, 0.4], ids=["alone", "approximated"])
@pytest.mark.parametrize("name", CASES)
def test_the_harness(name, bias):
    case = CASES[name]
    result = infer_case(case, approx=bias and case.level(bias))
    assert worst_moment(case, result) < MOST_STANDARD_ERRORS


@pytest.fixture
def bad_fit(monkeypatch, no_second_thoughts):
    """The chains get a fit with every mode shifted by half an sd, and too narrow."""
    frozen = IndependentDraws.frozen

    def spoilt(tuner, rounds, chains, generator):
        parts = []
        for part in tuner.surrogate.components:
            old = part.transport.frame
            frame = Frame(old.centre + old.scales() / 2, 0.85 * old.factor, old.inverse / 0.85)
            parts.append(replace(part, transport=replace(part.transport, frame=frame)))
        best = tuner.evaluations.best_log_likelihood
        tuner.proposal = Proposal.around(
            replace(tuner.surrogate, components=parts), best, generator
        )
        tuner.moments = np.zeros(3)
        return frozen(tuner, rounds, chains, generator)

    monkeypatch.setattr(IndependentDraws, "frozen", spoilt)


@pytest.mark.parametrize(
    "name",
    ["correlated", *(pytest.param(n, marks=pytest.mark.slow) for n in ("flat-banana", "bounded"))],
)
def test_a_bad_fit_costs_calls_but_not_exactness(name, bad_fit):
    result = infer_case(CASES[name])
    assert result.attrs["total_exact_evals"] > 5000
    assert worst_moment(CASES[name], result) < MOST_STANDARD_ERRORS


def test_the_harness_catches_that_fit_without_the_exact_test(bad_fit, monkeypatch):
    monkeypatch.setattr(kept, "accepts", lambda proposed, *_: np.isfinite(proposed))
    assert worst_moment(CASES["correlated"], infer_case(CASES["correlated"])) > MOST_STANDARD_ERRORS


def test_conjugate_priors_in_the_users_names_and_units():
    def log_likelihood(p):
        counts = 700 * math.log(p["rate"]) - 100 * p["rate"]
        return 50 * math.log1p(-p["share"]) + counts + stats.norm.logpdf(p["offsets"], 2, 1).sum()

    prior = {"share": stats.beta(2, 3), "rate": stats.gamma(3), "offsets": stats.norm([0, 4], 1)}
    counted = Counted(log_likelihood)
    result = infer(counted, prior, quantity={"mean": lambda p: p["offsets"].mean()})
    assert_follows(result["share"], stats.beta(2, 53))
    assert_follows(result["rate"], stats.gamma(703, scale=1 / 101))
    assert_follows(result["offsets"][:, :, 1], stats.norm(3, 0.5**0.5))
    np.testing.assert_allclose(result["mean"], result["offsets"].mean("offsets_dim_0"))
    shares = special.betaln(2, 53) - special.betaln(2, 3)
    rates = special.gammaln(703) - 703 * math.log(101) - special.gammaln(3)
    assert_evidence(result, shares + rates + 2 * stats.norm.logpdf(2, 0, 2**0.5))
    assert result.attrs["total_exact_evals"] == len(counted.arguments) < 2200
    assert all(0 < p["share"] < 1 and p["rate"] > 0 for p in counted.arguments)
    assert daslice.estimate(result)["n_eff"].min() >= 1000
    assert arviz.ess(result)["offsets"].min() > 950
    assert daslice.plot(result).axes


def test_separate_modes_get_their_weights_and_a_negligible_one_is_dropped():
    centres, logs = np.array([[3, 0], [-3, 1], [0, 5]]), np.log([0.8, 0.2, 1e-9])

    def log_likelihood(p):
        return special.logsumexp(logs + stats.norm.logpdf(p["x"], centres, 0.1).sum(axis=1))

    result = infer(log_likelihood, {"x": stats.uniform([-8, -8], 16)}, {"x": [0, 5]})
    left = daslice.estimate((result["x"][:, :, 0] < 0).astype(float).to_dataset())
    assert abs(left["mean"] - 0.2) < MOST_STANDARD_ERRORS * left["mcse"]
    assert "2 modes" in result.attrs["method"]
    assert_evidence(result, -2 * math.log(16))


def test_a_phase_that_straddles_the_ends_of_its_circle():
    result = infer(lambda p: 30 * math.cos(p["phase"]), {"phase": daslice.Periodic(0, math.tau)})
    assert ((result["phase"] >= 0) & (result["phase"] < math.tau)).all()
    assert_follows((result["phase"] + math.pi) % math.tau - math.pi, stats.vonmises(30))
    assert_evidence(result, math.log(special.i0(30)))


def test_a_constraint_inside_the_priors_support():
    result = infer(lambda x: 0.0 if x[0] < x[1] else -math.inf, daslice.Gaussian([0, 0], 1))
    assert_follows(result["x"].diff("dim")[:, :, 0], stats.halfnorm(scale=2**0.5))
    assert_evidence(result, math.log(0.5))


@pytest.mark.parametrize(("name", "sd"), [("banana", 1), ("funnel", 3)])
def test_the_banana_and_the_funnel_need_no_warning(name, sd):
    log_density, dim, quantity, mean = hard.TARGETS[name]
    result = infer(log_density, x0=np.ones(dim), quantity=quantity)
    assert_follows(result["x"][:, :, 0], stats.norm(0, sd))
    f = daslice.estimate(result).sel(quantity="f")
    assert abs(f["mean"] - mean) < MOST_STANDARD_ERRORS * f["mcse"]
    assert math.isnan(result.attrs["log_evidence"])


@pytest.mark.parametrize("seeds", [range(8), pytest.param(range(8, 60), marks=pytest.mark.slow)])
def test_a_funnel_is_one_mode_and_its_mouth_is_reached(seeds):
    results = [infer(hard.funnel, x0=np.ones(5), seed=seed) for seed in seeds]
    assert not any("modes" in result.attrs["method"] for result in results)
    found = [estimate(result["x"].values[..., 0]) for result in results]
    errors = np.array([one.mean / one.mcse for one in found])
    assert np.abs(errors).max() < MOST_STANDARD_ERRORS
    assert abs(errors.sum()) < MOST_STANDARD_ERRORS * len(errors) ** 0.5


@pytest.mark.parametrize(("weight", "sd"), [(0.3, 0.5), (0.05, 0.2)])
def test_a_mode_on_the_flank_of_another_keeps_its_weight(weight, sd):
    def log_density(x):
        narrow = math.log(weight) + stats.norm.logpdf(x, [2.5, 0], sd).sum()
        return np.logaddexp(math.log(1 - weight) + stats.norm.logpdf(x).sum(), narrow)

    draws = infer(log_density, x0=[[0, 0], [2.5, 0]], n_eff=2000)["x"].values
    found = estimate((draws[..., 0] > 2).astype(float))
    truth = (1 - weight) * stats.norm.sf(2) + weight * stats.norm.sf(2, 2.5, sd)
    assert abs(found.mean - truth) < MOST_STANDARD_ERRORS * found.mcse


@pytest.mark.parametrize("seed", [1, 2])
def test_a_thin_ridge_is_followed_to_its_ends(seed):
    result = infer(
        lambda x: -5 * (x[1] - x[0] ** 2) ** 2 - (1 - x[0]) ** 2 / 20, x0=[0, 0], seed=seed
    )
    assert_follows(result["x"][:, :, 0], stats.norm(1, 10**0.5))


def test_scales_from_1e_minus_8_to_1e8_far_from_the_start():
    scales = np.array([1e-8, 1.0, 1e8])
    result = infer(lambda x: -np.sum((x / scales - 1000) ** 2) / 2, x0=np.zeros(3))
    for k, scale in enumerate(scales):
        assert_follows(result["x"][:, :, k], stats.norm(1000 * scale, scale))


def test_outputs_shorten_the_search():
    matrix = np.random.default_rng(0).standard_normal((12, 6)) * np.logspace(0, 2, 6)
    noise, prior = daslice.gaussian_noise(lambda x: matrix @ x, matrix.sum(axis=1), 1.0), 4.0
    seen, blind = (
        infer(f, daslice.Gaussian(np.zeros(6), prior)) for f in (noise, lambda x: noise(x))
    )
    marginal = stats.multivariate_normal(np.zeros(12), prior * matrix @ matrix.T + np.eye(12))
    assert_evidence(seen, marginal.logpdf(matrix.sum(axis=1)))
    assert seen.attrs["learning_exact_evals"] < blind.attrs["learning_exact_evals"]


def test_an_approximation_that_fails_where_the_model_does_not():
    def approx(x):
        return -0.45 * x @ x if x[0] < 1 else -math.inf

    assert_follows(infer(lambda x: -x @ x / 2, x0=[0.0], approx=approx)["x"][:, :, 0], stats.norm())


def test_where_no_fit_pays_the_slice_sampler_takes_over():
    counted = Counted(lambda x: -abs(x).sum())
    result = infer(counted, x0=[1.0, 1.0], without=ONLY_SLICES)
    assert "exact level alone" in result.attrs["method"]
    assert result.attrs["route"] == "exact"
    assert len(np.unique(counted.arguments, axis=0)) == len(counted.arguments) - 1  # for noise
    assert_follows(result["x"][:, :, 0], stats.laplace())


def test_ratios_show_a_missed_tail_and_no_other():
    z = np.random.default_rng(0).standard_normal(2000)
    assert ratios.misses_a_tail(stats.cauchy.logpdf(z, scale=30) - stats.norm.logpdf(z))
    assert not ratios.misses_a_tail(z / 2)
    assert ratios.efficiency(np.zeros(50)) == pytest.approx(1)
