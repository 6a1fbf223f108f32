"""The other benchmarks' posteriors by name, and some on which a rarely needed mechanism fires."""

import functools
from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from field import posteriordb, problems
from field.scoring import Posterior, reference_of
from hard import edges, generator
from scipy import special, stats

import daslice
from daslice.study.problems import inverse, membrane

_DRAWS = 50_000


def spike_on_base(rng: np.random.Generator) -> Posterior:
    """Most of the mass lies in a spike that is a fiftieth as wide as the rest."""
    sds, prior_sd, dim = np.array([1.0, 0.02]), 2.0, 4

    def log_likelihood(p: dict) -> float:
        return special.logsumexp(stats.norm.logpdf(p["x"], 0, sds[:, None]).sum(axis=1))

    masses = special.softmax(dim * stats.norm.logpdf(0, 0, np.hypot(sds, prior_sd)))
    widths = rng.choice((sds**-2 + prior_sd**-2) ** -0.5, (_DRAWS, 1), p=masses)
    model = SimpleNamespace(
        prior={"x": stats.norm(np.zeros(dim), prior_sd)}, log_likelihood=log_likelihood
    )
    return Posterior(model, reference_of(widths * rng.standard_normal((_DRAWS, dim))))


def slip_of_units(rng: np.random.Generator) -> Posterior:
    """Under a heavy-tailed likelihood, the data lie 20 sd outside the prior, and outweigh it."""

    def log_likelihood(p: dict) -> float:
        return -30 * np.log1p(((p["x"] - 20) / 0.01) ** 2) - 50 * p["y"] ** 2

    grid = np.linspace(-6, 22, 1_000_001)
    masses = special.softmax(log_likelihood({"x": grid, "y": 0.0}) - grid**2 / 2)
    draws = [rng.choice(grid, _DRAWS, p=masses), rng.normal(0, 101**-0.5, _DRAWS)]
    prior = {"x": stats.norm(), "y": stats.norm()}
    model = SimpleNamespace(prior=prior, log_likelihood=log_likelihood)
    return Posterior(model, reference_of(np.column_stack(draws)))


def linear_8(rng: np.random.Generator) -> Posterior:
    """A linear solver under Gaussian noise."""
    matrix, data = rng.standard_normal((12, 8)), 5 * rng.standard_normal(12)
    likelihood = daslice.gaussian_noise(lambda x: matrix @ x, data, 0.3)
    cov = np.linalg.inv(np.eye(8) + matrix.T @ matrix / 0.09)
    draws = rng.multivariate_normal(cov @ matrix.T @ data / 0.09, cov, _DRAWS)
    parts = {"forward": likelihood.forward, "data": data, "sd": 0.3}
    prior = daslice.Gaussian(np.zeros(8), 1)
    model = SimpleNamespace(prior=prior, log_likelihood=likelihood, **parts)
    return Posterior(model, reference_of(draws))


def two_decays(rng: np.random.Generator) -> Posterior:
    """The amplitudes grow without bound as the two times approach each other."""
    t, law = np.linspace(1, 10, 200), stats.loguniform(0.5, 50)
    y = 3 * np.exp(-t / 2) - 5 * np.exp(-t / 10) + 0.1 * np.sin(t**3)

    def log_likelihood(p: dict) -> float:
        errors = y - p["a"] @ np.exp(-t / np.array([[p["first"]], [p["second"]]]))
        return -50 * errors @ errors

    # Given the times, the amplitudes are normal. The times lie on a grid.
    grid = law.ppf((np.arange(800) + 0.5) / 800)
    curves, pairs = np.exp(-t / grid[:, None]), np.indices((800, 800)).reshape(2, -1).T
    covariances = np.linalg.inv(
        (100 * curves @ curves.T)[pairs[..., None], pairs[:, None]] + np.eye(2) / 100
    )
    pulls = (100 * curves @ y)[pairs]
    means = (covariances @ pulls[..., None])[..., 0]
    logs = (
        (pulls * means).sum(axis=1) / 2 + np.linalg.slogdet(covariances / 100)[1] / 2 - 50 * y @ y
    )
    chosen = rng.choice(len(pairs), _DRAWS, p=special.softmax(logs))
    steps = np.linalg.cholesky(covariances[chosen]) @ rng.standard_normal((_DRAWS, 2, 1))
    times = law.ppf((pairs[chosen] + rng.random((_DRAWS, 2))) / 800)
    draws = np.hstack([means[chosen] + steps[..., 0], times])
    prior = {"a": stats.norm([0, 0], 10), "first": law, "second": law}
    reference = reference_of(draws, float(special.logsumexp(logs, b=1 / len(logs))))
    return Posterior(SimpleNamespace(prior=prior, log_likelihood=log_likelihood), reference)


def skewed_60(rng: np.random.Generator) -> Posterior:
    """Too many parameters for a regression, each with a Gumbel law."""
    model = SimpleNamespace(
        prior=None,
        x0=np.zeros(60),
        log_likelihood=lambda x: -np.sum(x + np.exp(-np.maximum(x, -50))),
    )
    return Posterior(model, reference_of(rng.gumbel(size=(_DRAWS, 60))))


def eight_schools(rng: np.random.Generator) -> Posterior:
    target = posteriordb.posteriors.posterior("eight_schools")
    model = SimpleNamespace(prior=None, x0=target.x0, log_likelihood=target.log_density)
    return Posterior(model, reference_of(target.model.unconstrain(target.reference)))


def _with_levels(problem: daslice.Problem, levels: list, reference: dict) -> Posterior:
    *approx, exact = levels
    parts = {"forward": exact.forward, "data": exact.data, "sd": exact.noise(None)}
    model = SimpleNamespace(
        prior=problem.prior, x0=problem.x0, log_likelihood=exact, approx=approx, **parts
    )
    return Posterior(model, reference)


def the_membrane(rng: np.random.Generator) -> Posterior:
    problem = membrane.build()
    levels = [problem.log_likelihood_at(1 / cells) for cells in (8, 16, 32)]
    return _with_levels(
        problem, levels, membrane.reference() | {"n_eff": 27_000, "log_evidence": None}
    )


def the_inverse_problem(rng: np.random.Generator) -> Posterior:
    """The reference comes from importance sampling under the prior."""
    problem, data = inverse.build(), [-0.032, 0.237, 0.947]
    forwards = [
        functools.partial(inverse.forward, inverse.sine_basis(2.0**-k, 100)) for k in (3, 5, 7, 11)
    ]
    levels = [daslice.gaussian_noise(forward, data, 0.1) for forward in forwards]
    points = problem.prior.mean + np.sqrt(problem.prior.cov) * rng.standard_normal(
        (4 * _DRAWS, 100)
    )
    weights = special.softmax([levels[-1](x) for x in points])
    reference = reference_of(rng.choice(points, _DRAWS, p=weights))
    return _with_levels(
        problem, levels, reference | {"n_eff": 1 / (weights @ weights + 1 / _DRAWS)}
    )


_OWN: dict[str, Callable[[np.random.Generator], Posterior]] = {
    "spike_on_base": spike_on_base,
    "slip_of_units": slip_of_units,
    "linear_8": linear_8,
    "two_decays": two_decays,
    "skewed_60": skewed_60,
    "eight_schools": eight_schools,
    "membrane": the_membrane,
    "inverse": the_inverse_problem,
}


@functools.cache
def posterior(name: str) -> Posterior:
    if name in _OWN:
        return _OWN[name](np.random.default_rng(0))
    if name.isdigit():
        return generator.posterior(name)
    if name.startswith("edge"):
        return edges.posterior(name)
    return (problems if name in problems.REFERENCES else posteriordb).posterior(name)
