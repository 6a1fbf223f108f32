"""The map from normal coordinates gives each distribution its own density, far into both tails."""

import math

import numpy as np
import pytest
import scipy
from scipy import special, stats
from scipy.stats._distr_params import distcont

from daslice.kernels.target.parameters import Parameters
from daslice.kernels.target.quantiles import _CLOSED_FORMS, Quantiles

DEPTHS = np.array([0.7, 3, 4.2, 5.2, 6.2, 7.2, 8.2, 9.2, 12.2, 17.2, 24.2, 30.2, 35.7])
COMMON = [
    stats.beta(2.3, 0.6),
    stats.cauchy(1, 2),
    stats.expon(scale=3),
    stats.gamma(a=0.4, scale=2),
    stats.halfcauchy(0, 5),
    stats.halfnorm(),
    stats.invgamma(3, 1),
    stats.laplace(2),
    stats.loguniform(1e-8, 1e3),
    stats.t(3, 1, 2),
    stats.truncnorm(0, np.inf),
    stats.truncnorm(-1, 2, loc=3),
    stats.truncnorm(40, 1e6),
]
SATURATING = [stats.rice(1), stats.foldnorm(2), stats.maxwell(), stats.f(5, 9), stats.moyal()]
# These end before their stated support does, or have a density that is computed roughly.
IMPRECISE = {"kstwo", "levy_stable", "pearson3", "studentized_range", "vonmises"}


def named(prior):
    return f"{prior.dist.name}{prior.args}"


def right_or_warned(prior):
    """Asserts that dx/du · pdf(x) = φ(u) unless there is a warning. Returns the depths with one."""
    parameters, step, warned = Parameters({"a": prior}), 1e-3, []
    for u in np.concatenate([-DEPTHS, DEPTHS]):
        low, x, high = parameters.rows(u + np.array([[-step], [0], [step]]))[:, 0]
        assert prior.support()[0] < x < prior.support()[1]
        if parameters.doubts(np.array([[u]])):
            warned.append(abs(u))
            continue
        gap = np.abs(x - np.array(prior.support())).min()
        if gap < 1e-6 * max(abs(x), abs(prior.median())) and (gap < abs(x) or gap < 1e-290):
            continue  # on a bound, but for rounding
        if gap < 1e-7 and prior.dist.name in IMPRECISE:
            continue
        with np.errstate(all="ignore"):
            log_density = prior.logpdf(x)
        if np.isfinite(log_density):
            found = np.log(high - low) - math.log(2 * step) + log_density
            assert found == pytest.approx(stats.norm.logpdf(u), abs=0.01), u
        else:  # the density underflows first
            tail = prior.sf(x) if u > 0 else prior.cdf(x)
            assert special.ndtri(tail) == pytest.approx(-abs(u), abs=1e-3), u
        assert parameters.coordinates_of_rows(np.array([[x]]))[0, 0] == pytest.approx(u, abs=1e-3)
    return warned


@pytest.mark.parametrize("prior", COMMON + SATURATING, ids=named)
def test_the_tails_go_on(prior):
    if prior.dist.name == "cauchy" and np.lib.NumpyVersion(scipy.__version__) < "1.15.0":
        assert min(right_or_warned(prior), default=math.inf) > 30  # it warns of its farthest tail
    else:
        assert right_or_warned(prior) == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "shapes"), distcont, ids=[name for name, _ in distcont])
def test_every_distribution_of_scipy(name, shapes):
    warned = right_or_warned(getattr(stats, name)(*shapes))
    assert min(warned, default=math.inf) > (5 if name in IMPRECISE else 17)


def test_closed_forms_are_scipys_quantiles():
    assert {type(prior.dist).__name__ for prior in COMMON} == set(_CLOSED_FORMS)
    u = np.linspace(-3.5, 3.5, 29)
    for prior in COMMON:
        expected = np.where(u > 0, prior.isf(special.ndtr(-u)), prior.ppf(special.ndtr(u)))
        np.testing.assert_allclose(Quantiles(prior).values(u[:, None]), expected, rtol=1e-11)


def test_each_element_has_its_own_tails():
    u = np.array([[20.0, -3.0], [9.0, 30.0]])
    found = Quantiles(stats.truncnorm(0, np.inf, scale=[1, 10])).values(u)
    np.testing.assert_allclose(found, -special.ndtri(special.ndtr(-u) / 2) * [1, 10], rtol=1e-7)


def test_without_a_density_the_warning_comes_where_the_quantiles_end():
    class Exponential:
        def support(self):
            return 0, math.inf

        def ppf(self, q):
            return -np.log1p(-q)

        def isf(self, q):
            return self.ppf(1 - q)

        def cdf(self, x):
            return -np.expm1(-x)

        def sf(self, x):
            return 1 - self.cdf(x)

    parameters = Parameters({"a": Exponential()})
    assert not parameters.doubts(np.array([[-30.0], [5.0]]))
    assert "cut off" in parameters.doubts(np.array([[7.5]]))[0]
    assert parameters.rows(np.array([[20.0]]))[0, 0] < 40
