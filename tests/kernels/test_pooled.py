"""The pooled samplers of `infer`, against closed forms, through an oracle that only counts."""

import math

import numpy as np
import pytest
from scipy import special, stats

from daslice.kernels.diagnostics import estimate
from daslice.kernels.inference import answer, cache, policy, routes
from daslice.kernels.inference.sample.hamiltonian import Trajectories
from daslice.kernels.inference.sample.kept import KeptChains
from daslice.kernels.inference.sample.pooled_chains import PooledChains
from daslice.kernels.inference.sample.slices import AXES
from daslice.kernels.inference.sample.subchain_tuners import ExactSubchains
from daslice.kernels.inference.search.optimum import Optimum
from daslice.kernels.inference.settings import Goal, Settings
from daslice.kernels.inference.state import State
from daslice.kernels.learning.emulator import Emulator
from daslice.kernels.learning.marginal_maps import fit_marginal_maps
from daslice.kernels.learning.reference import Reference
from daslice.kernels.surrogates.corrected_level import CorrectedLevel, Pairs, extrapolate
from daslice.kernels.surrogates.density import Level, Values
from daslice.kernels.surrogates.exact_level import ExactLevel
from daslice.kernels.target.frame import Frame
from daslice.kernels.target.noise import gaussian_noise
from harness import MOST_STANDARD_ERRORS


def unit(dim, centre=0.0, scale=1.0):
    return Frame.diagonal(np.full(dim, centre, float), np.full(dim, scale, float))


class Counting:
    """An oracle that charges once for each point. With residuals, it is its own solver."""

    def __init__(self, exact, dim, *cheap, prior=True, speeds=None):
        self.exact, self.dim, self.prior = exact, dim, unit(dim) if prior else None
        self.levels = [Level(level, getattr(level, "residuals", None)) for level in cheap]
        self.has_residuals = hasattr(exact, "residuals")
        self.solver = self if self.has_residuals else None
        self.circles, self.budget, self.calls_left = [], math.inf, math.inf
        self.seen, self.speeds = set(), speeds or (64,) * len(cheap)
        self.has_fixed_noise = True

    @property
    def calls(self):
        return len(self.seen)

    def evaluate(self, points, with_residuals=False):
        self.seen.update(map(tuple, points))
        residuals = self.outputs_at(points) if with_residuals and self.has_residuals else None
        return Values(np.array([self.exact(x) for x in points]), residuals)

    def outputs_at(self, points):
        return np.array([self.exact.residuals(x) for x in points])

    def residuals(self, outputs, points):
        return outputs

    def each(self, task, items):
        return [task(item) for item in items]


def new_state(oracle, without=()):
    settings = Settings(without, tuple(oracle.speeds), most_side_climbs=0)
    return State.new(oracle, Goal(0, 500, 8, "local"), settings, np.zeros((1, oracle.dim)))


class Learnt:
    """The chains that the policy starts, if the one route that it may take pays."""

    def __init__(self, route, oracle, modes=None):
        self.state = state = new_state(oracle, tuple(set(routes.BY_NAME) - {route}))
        frames = modes or [unit(oracle.dim)]
        state.evaluations(np.array([frame.centre for frame in frames]))
        state.search.multistart.optima = [Optimum(frame, 0.0) for frame in frames]
        state.search.has_looked_outward = True
        with np.errstate(all="ignore"):
            while state.chains is None and (state.learning or not state.tried_routes):
                policy.advance(state)

    @property
    def method(self):
        return self.state.chains.kernel.method

    def warnings(self):
        return answer.chains_warnings(self.state)

    def evidence(self):
        return answer.chains_evidence(self.state)

    def advance(self, steps):
        self.state.chains.advance(steps, self.state.generator)
        return self.state.chains.states.points[-steps:].swapaxes(0, 1)


def assert_mean(draws, truth, sd=None):
    """Where the draws are skewed, their own sd is too small whenever their mean is."""
    found = estimate(draws.astype(float))
    assert found.n_eff > 100
    sd = math.sqrt(truth * (1 - truth)) if draws.dtype == bool else sd or draws.std()
    assert abs(found.mean - truth) < MOST_STANDARD_ERRORS * sd / math.sqrt(found.n_eff)


def assert_evidence(chains, truth):
    found = chains.evidence()
    assert found.error < 0.15
    assert abs(found.log - truth) < MOST_STANDARD_ERRORS * found.error


DIM = 6
MATRIX = np.random.default_rng(0).normal(size=(9, DIM))
DATA = MATRIX @ np.ones(DIM) / 2
LINEAR = gaussian_noise(lambda x: MATRIX @ x, DATA, 0.5)
COV = np.linalg.inv(np.eye(DIM) + 4 * MATRIX.T @ MATRIX)
MEAN, SD = 4 * COV @ MATRIX.T @ DATA, np.sqrt(np.diag(COV))
LOG_EVIDENCE = stats.multivariate_normal(cov=MATRIX @ MATRIX.T + np.eye(9) / 4).logpdf(DATA)
COARSE = gaussian_noise(lambda x: 1.2 * MATRIX @ x + 1 + 0.3 * np.sin(3 * x[0]), DATA, 0.5)


def assert_linear_posterior(draws):
    for z in np.moveaxis((draws - MEAN) / SD, 2, 0):
        assert_mean(z, 0)
        assert_mean(z**2, 1, 2**0.5)


def fails_beyond(value):
    return lambda x: value if x[0] > MEAN[0] + 1.5 * SD[0] else LINEAR(x)


@pytest.mark.parametrize(
    ("cheap", "said"),
    [
        (COARSE, "on its outputs"),
        pytest.param(lambda x: 4 * LINEAR(x - 0.3), "polynomial", marks=pytest.mark.slow),
        (lambda x: LINEAR(x) + np.sin(20 * x[0]), "as it is"),
    ],
)
def test_a_wrong_level_gives_the_right_posterior_and_evidence_for_few_calls(cheap, said):
    oracle = Counting(LINEAR, DIM, cheap)
    chains = Learnt("coarse", oracle)
    assert_linear_posterior(chains.advance(200))
    assert said in chains.method
    assert not chains.warnings()
    calls = oracle.calls
    assert_evidence(chains, LOG_EVIDENCE)
    assert oracle.calls == calls < 2300


@pytest.mark.parametrize("value", [pytest.param(-math.inf, marks=pytest.mark.slow), -1e300, -100.0])
def test_a_level_that_fails_in_a_part_of_the_posterior_does_not_hide_it(value):
    chains = Learnt("coarse", Counting(LINEAR, DIM, fails_beyond(value)))
    assert "stands in" in chains.method
    assert_mean(chains.advance(200)[..., 0] > MEAN[0] + 1.5 * SD[0], special.ndtr(-1.5))


def test_a_bound_that_the_levels_share_is_no_hole():
    bounded = fails_beyond(-math.inf)
    chains = Learnt("coarse", Counting(bounded, DIM, bounded))
    assert "stands in" not in chains.method
    assert_mean((chains.advance(100)[..., 0] - MEAN[0]) / SD[0], stats.truncnorm(-99, 1.5).mean())
    assert_evidence(chains, LOG_EVIDENCE + special.log_ndtr(1.5))


def meshed(width, fails=lambda x: False, with_outputs=0.0):
    """An error that no function of one level's outputs predicts, in proportion to the width."""

    def forward(x):
        error = width * np.sin(7 * MATRIX[::-1] @ x)
        return np.full(9, with_outputs) if fails(x) else MATRIX @ x + error

    return gaussian_noise(forward, DATA, 0.5)


def test_two_levels_together_predict_the_exact_one():
    rates = []
    for levels in ([meshed(0.2)], [meshed(0.4), meshed(0.2)]):
        chains = Learnt("coarse", Counting(LINEAR, DIM, *levels))
        assert_linear_posterior(draws := chains.advance(200))
        assert_evidence(chains, LOG_EVIDENCE)
        rates.append((np.diff(draws[..., 0]) != 0).mean())
    assert "1, corrected on its outputs and on those of approximation 0" in chains.method
    assert "left out" not in chains.method
    assert rates[0] < 0.75 < 0.88 < rates[1]


@pytest.mark.parametrize("outputs", [math.nan, 0.0, 1e6])
def test_a_coarser_level_that_fails_in_a_part_of_the_posterior_does_not_hide_it(outputs):
    def is_beyond(x):
        return x[..., 0] > MEAN[0] + 1.5 * SD[0]

    generator, fine, coarse = np.random.default_rng(0), meshed(0.2), meshed(0.4, is_beyond, outputs)
    fine, coarse, exact = (Level(one, one.residuals) for one in (fine, coarse, LINEAR))
    points = generator.multivariate_normal(MEAN, COV, 3000)
    seen = points[~is_beyond(points)][:200]
    pairs = Pairs(seen, fine.evaluate(seen), exact.evaluate(seen))
    together, error = extrapolate(CorrectedLevel(fine, unit(DIM)), coarse, pairs)
    alone = CorrectedLevel(fine, unit(DIM), together.outputs)
    assert error < 0.2
    densities = [together, alone]
    gains = np.subtract(*(density(points) for density in densities))
    assert gains.min() > np.median(gains) - 3.5
    at_points = [densities[0].at(x) for x in points[:100]]
    np.testing.assert_allclose(at_points, densities[0](points[:100]))


def rough(x):
    return LINEAR(x) + 8 * np.sin(30 * x).sum()


@pytest.mark.slow
def test_levels_that_do_not_pay_are_left_out():
    chains = Learnt("coarse", Counting(LINEAR, DIM, lambda x: -math.inf, rough, COARSE))
    assert "through approximation 2" in chains.method
    assert "approximation 0, 1)" in chains.method
    assert Learnt("coarse", Counting(LINEAR, DIM, rough)).state.chains is None
    assert Learnt("coarse", Counting(LINEAR, DIM, COARSE, speeds=[0.25])).state.chains is None


def test_chains_on_a_level_with_light_tails_are_doubted():
    exact, generator = new_state(Counting(lambda x: 0.0, 8)).evaluations, np.random.default_rng(0)
    cheap = ExactLevel(Level(lambda x: -3 * x @ x, None), unit(8))
    pool = PooledChains.around(cheap, unit(8, scale=0.4), 8, generator)
    pool.arrive()
    kernel, starts = ExactSubchains(exact, [pool], cheap, math.inf).frozen([], 8, generator)
    kernel.subchains = [kernel.subchains[0]._replace(steps=7)]
    chains = KeptChains.starting(exact, kernel, starts, generator)
    chains.advance(150, generator)
    doubts = kernel.warnings(chains.states, chains.proposals)
    assert any("stuck" in doubt for doubt in doubts)
    assert any("heavy-tailed" in doubt for doubt in doubts)


def skewed_with_a_kink(x):
    return float(np.sum(2 * x[:2] - np.exp(x[:2])) - np.abs(x[2:] - 30).sum())


def test_the_fallback_is_right_on_a_skewed_posterior_with_a_kink_from_a_poor_start():
    chains = Learnt("exact", Counting(skewed_with_a_kink, 4, prior=False))
    draws = chains.advance(300)
    assert_mean(draws[..., 0], special.digamma(2))
    assert_mean(np.exp(draws[..., 1]), 2)
    assert_mean(np.abs(draws[..., 2] - 30), 1)
    assert_evidence(chains, math.log(4))


def two_modes(x):
    wide, narrow = -((x + 10) ** 2).sum() / 2, -2 * ((x - 10) ** 2).sum() + 3 * math.log(2)
    return float(np.logaddexp(math.log(0.8) + wide, math.log(0.2) + narrow))


@pytest.mark.parametrize("how", ["exact", "coarse"])
def test_far_modes_get_their_weights(how):
    oracle = Counting(two_modes, 3, lambda x: two_modes(x) + 0.05 * x[0], prior=False)
    chains = Learnt(how, oracle, [unit(3, -10), unit(3, 10)])
    assert_mean(chains.advance(150)[..., 0] > 0, 0.2)
    assert not chains.warnings()
    assert_evidence(chains, 1.5 * math.log(2 * math.pi))
    references = chains.state.chains.kernel.references
    assert "weights may be wrong" in references.warnings(np.tile([0, 1], (100, 1)))[0]


@pytest.mark.parametrize("how", ["exact", "coarse"])
def test_a_state_that_was_stored_goes_on_with_the_same_draws(how):
    chains = Learnt(how, oracle := Counting(LINEAR, DIM, COARSE), [unit(DIM, 0.5, 0.3)])
    chains.advance(3)
    outside = {"oracle": oracle, "level": oracle.levels[0], "solver": oracle.solver}
    copy = cache.decode(cache.encode(chains.state, outside), outside)
    copy.chains.advance(5, copy.generator)
    np.testing.assert_allclose(copy.chains.states.points[3:].swapaxes(0, 1), chains.advance(5))
    assert answer.chains_evidence(copy) == pytest.approx(chains.evidence())


@pytest.mark.parametrize("stretch", [1.0, 1.25])
def test_trajectories_are_exact_under_a_good_emulator_and_a_wrong_one(stretch):
    generator, density = np.random.default_rng(0), ExactLevel(Counting(LINEAR, DIM), unit(DIM))
    root = np.linalg.cholesky(COV)
    frame, points = (
        Frame(MEAN, root, np.linalg.inv(root)),
        generator.multivariate_normal(MEAN, COV, 300),
    )
    emulator = Emulator.of(points, stretch * density.evaluate(points).residuals, generator)
    emulator.train(100, generator)
    # Marginal maps that are wrong, too, must only cost rejections.
    marginals = fit_marginal_maps(
        MEAN + SD * np.expm1(0.2 * generator.normal(size=(4000, DIM))) / 0.2
    )
    if stretch == 1:
        marginals = None
    else:
        frame = Frame(np.zeros(DIM), root / SD[:, None], frame.inverse * SD)
    mover = Trajectories(
        Reference(frame, 1, marginals), emulator.energy(density.prior, density.misfit), 0.4
    )
    trace = mover.move(density, points[:8], density(points[:8]), 1000, 3, generator)
    assert_linear_posterior(trace.points)
    points, values = trace.points[:, ::10].reshape(-1, DIM), trace.values[:, ::10].flatten()
    mover.follow(density, points, values, generator)
    assert stretch > 1 or (values != trace.values[:, ::10].ravel()).mean() > 0.85


def test_sweeps_of_the_axes_are_exact():
    density = ExactLevel(Counting(LINEAR, DIM), unit(DIM))
    pool = PooledChains.around(density, unit(DIM), 8, generator := np.random.default_rng(0))
    pool.arrive()
    pool.learn(100)
    trace = pool.move(AXES).move(density, pool.points, pool.values, 150, 1, generator)
    assert_linear_posterior(trace.points)


def bananas(x):
    return np.concatenate([x[:3], (x[3:] - x[:3] ** 2) / 0.2])


@pytest.mark.slow
@pytest.mark.parametrize("how", ["exact", "coarse"])
def test_curved_outputs_are_emulated_and_sampled_rightly(how):
    coarse = gaussian_noise(lambda x: 1.1 * bananas(x) + 0.5, np.zeros(6), 1)
    chains = Learnt(how, Counting(gaussian_noise(bananas, np.zeros(6), 1), 6, coarse, prior=False))
    draws = chains.advance(300)
    assert "Hamiltonian" in chains.method
    for pair in range(3):
        assert_mean(draws[..., pair] ** 2, 1)
        assert_mean((draws[..., 3 + pair] - draws[..., pair] ** 2) ** 2, 0.04)
    assert_evidence(chains, 3 * math.log(0.2))
