"""Shapes that a search or a proposal can miss without any sign in R-hat or n_eff."""

import itertools
import json
import math
import warnings

import numpy as np
import pytest
from scipy import special, stats

import daslice
from daslice.kernels.inference.audit.tails import Audit, Places
from daslice.kernels.inference.circles import Circles
from daslice.kernels.inference.evaluations import Evaluations
from daslice.kernels.inference.sample.independent import IndependentDraws
from daslice.kernels.inference.sample.kept import KeptChains
from daslice.kernels.inference.sample.kernel import Candidates
from daslice.kernels.surrogates.density import Density, Level, Values
from daslice.kernels.surrogates.proposal import Draws
from harness import MOST_STANDARD_ERRORS
from truths import assert_evidence, assert_follows, assert_share, infer

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))]


def test_every_labelling_is_found_and_listed():
    centres = np.array(list(itertools.permutations([-2.0, 0.0, 2.0])))

    def log_likelihood(x):
        return special.logsumexp(-50 * ((x - centres) ** 2).sum(axis=1))

    result = infer(log_likelihood, daslice.Gaussian(np.zeros(3), 4), n_eff=500)
    optima = json.loads(result.attrs["optima"])
    assert len(optima) == 6
    assert sum(one["mass"] for one in optima) == pytest.approx(1)
    assert json.loads(result.attrs["best_point"])["log_likelihood"] == pytest.approx(0, abs=0.05)
    x = result["x"]
    assert_share((x[..., 0] < x[..., 1]) & (x[..., 1] < x[..., 2]), 1 / 6)


def test_two_bent_modes_are_listed_apart():
    """Half-rings that open toward each other, so that neither is like the shape at its top."""

    def log_likelihood(x):
        across, along = abs(x[0]) - 0.9, x[1]
        return -(((math.hypot(across, along) - 0.1) / 0.01) ** 2) / 2 if across > 0 else -math.inf

    result = infer(log_likelihood, daslice.Gaussian([0, 0], 1), [[1, 0], [-1, 0]], search="local")
    masses = [one["mass"] for one in json.loads(result.attrs["optima"])]
    right = float((result["x"][..., 0] > 0).mean())
    assert masses == pytest.approx(sorted([right, 1 - right], reverse=True), abs=0.01)
    assert_share(result["x"][..., 0] > 0, 0.5)


@pytest.mark.parametrize("seed", SEEDS)
def test_jagged_values_collapse_no_scale(seed):
    def log_likelihood(x):
        return -50 * x @ x + 0.1 * math.sin(1e7 * x.sum())

    result = infer(log_likelihood, daslice.Gaussian([1, 1], 100), seed=seed)
    assert_follows(result["x"][..., 0], stats.norm(1e-4, 0.1))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("tolerance", [None, 0.1])
def test_the_base_under_a_spike_keeps_its_mass(seed, tolerance):
    def log_likelihood(x):
        return np.logaddexp(-x @ x / 2, math.log(2500) - 1250 * x @ x)

    prior = daslice.Gaussian([0, 0], 25)
    result = infer(log_likelihood, prior, n_eff=400, seed=seed, tolerance=tolerance)
    in_the_spike = ((result["x"] ** 2).sum("dim") < 0.08**2).mean()
    assert abs(in_the_spike - 0.511) < MOST_STANDARD_ERRORS * 0.5 / 20


@pytest.mark.parametrize("outside", [-math.inf, -1e10])
def test_an_optimum_on_an_oblique_wall(outside):
    def log_likelihood(x):
        return -50 * x @ x if x[0] + x[1] > 0 else outside

    result = infer(log_likelihood, daslice.Gaussian([0, 0], 1))
    assert_follows(result["x"].sum("dim"), stats.halfnorm(scale=(2 / 101) ** 0.5))
    assert_evidence(result, math.log(0.5 / 101))


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=pytest.mark.slow) for seed in range(5)])
def test_the_thin_end_of_a_curved_ridge(seed):
    """Two decays, whose amplitudes grow without bound as their times approach each other."""
    t = np.linspace(1, 10, 200)
    y = 3 * np.exp(-t / 2) - 5 * np.exp(-t / 10) + 0.1 * np.sin(t**3)
    law = stats.loguniform(0.5, 50)

    def log_likelihood(p):
        errors = y - p["a"] @ np.exp(-t / np.array([[p["first"]], [p["second"]]]))
        return -50 * errors @ errors

    grid = law.ppf((np.arange(800) + 0.5) / 800)
    curves = np.exp(-t / grid[:, None])
    pairs = np.stack(np.meshgrid(*[np.arange(800)] * 2, indexing="ij"), axis=-1)
    precisions = (100 * curves @ curves.T)[pairs[..., None], pairs[..., None, :]] + np.eye(2) / 100
    pulls = (100 * curves @ y)[pairs]
    fits = (pulls * np.linalg.solve(precisions, pulls[..., None])[..., 0]).sum(axis=-1)
    logs = fits / 2 - np.linalg.slogdet(100 * precisions)[1] / 2 - 50 * y @ y
    prior = {"a": stats.norm([0, 0], 10), "first": law, "second": law}
    result = infer(log_likelihood, prior, seed=seed)
    tail = special.softmax(logs)[grid[pairs].min(axis=-1) > 3].sum()
    assert_share(np.minimum(result["first"], result["second"]) > 3, tail)
    assert_evidence(result, special.logsumexp(logs, b=1 / logs.size))


@pytest.mark.parametrize(
    "ridge",
    [lambda x: x[0] + 2 * x[1], pytest.param(lambda x: x[1] - x[0] ** 2, marks=pytest.mark.slow)],
    ids=["oblique", "curved"],
)
def test_an_improper_ridge_is_refused_or_warned_of(ridge):
    with pytest.raises((daslice.DasliceError, daslice.DasliceWarning)):  # noqa: SIM117
        with warnings.catch_warnings(action="error", category=daslice.DasliceWarning):
            daslice.infer(lambda x: -(ridge(x) ** 2), x0=[1, 1], max_evals=4000, seed=1)


@pytest.mark.parametrize("odds", [0.0, 0.003, 0.0045, 0.1])
def test_an_audit_that_has_failed_always_warns(odds):
    found = Audit(Places(np.zeros((1, 2)), np.array([odds])), 0.0, False, False)
    assert found.has_failed == bool(found.warnings(None)) == (odds > 0.004)


class Narrow(Density):
    """A proposal that never reaches the tails of a standard normal."""

    def evaluate(self, points):
        return Values(stats.norm.logpdf(points[:, 0], 0, 0.4))

    def draw(self, count, generator):
        points = generator.normal(0, 0.4, (count, 1))
        return Draws(points, self(points), np.ones(3))


def test_chains_stay_exact_where_the_proposal_is_too_light():
    generator, count = np.random.default_rng(0), 4000
    normal = Level(lambda x: -(x[0] ** 2) / 2, None)
    exact = Evaluations.empty(normal, None, Circles([], np.empty(0)), 1)
    kernel, points = IndependentDraws(exact, Narrow()), generator.standard_normal((count, 1))
    starts = Candidates(points, kernel(points), np.zeros(count, int))
    chains = KeptChains.starting(exact, kernel, starts, generator)
    chains.advance(15, generator)
    ends = chains.present.points[:, 0]
    assert (ends != points[:, 0]).mean() > 0.5
    for x in (-2, -1, 1, 2):
        share = stats.norm.cdf(x)
        error = math.sqrt(share * (1 - share) / count)
        assert abs((ends < x).mean() - share) < MOST_STANDARD_ERRORS * error
