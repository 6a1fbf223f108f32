"""A surrogate's draws say what they are, and their stated error covers the true one."""

import json
import math
import warnings

import numpy as np
import pytest
from scipy import special, stats

import daslice
from daslice.kernels.inference import tolerance as checked_surrogates
from daslice.kernels.inference.audit.tails import Places
from daslice.kernels.inference.settings import Settings
from daslice.kernels.surrogates.transport_component import TransportComponent
from processes import command
from truths import Counted, assert_evidence, infer

PRIOR = {"rate": stats.gamma(2), "share": stats.beta(2, 3)}
TRUTH = {"rate": stats.gamma(14, scale=1 / 5), "share": stats.beta(9, 23)}
LOG_EVIDENCE = special.gammaln(14) - 14 * math.log(5) + special.betaln(9, 23) - special.betaln(2, 3)
MODEL_FILE = """
import daslice

def build():
    likelihood = daslice.gaussian_noise(lambda p: [p["a"], 2 * p["a"]], [1, 2], 0.1)
    return daslice.Problem(lambda h: likelihood, None, {"a": (0, 5)})
"""


def counts(p):
    share = p["share"]
    return 12 * math.log(p["rate"]) - 4 * p["rate"] + 7 * math.log(share) + 20 * math.log1p(-share)


def true_error(result, truth=TRUTH):
    errors = []
    for name, law in truth.items():
        draws = result[name].values
        errors.append((draws.mean() - law.mean()) / law.std())
        errors += [((draws < law.ppf(p)).mean() - p) / (0.05 * 0.95) ** 0.5 for p in (0.05, 0.95)]
    return np.abs(errors).max()


def ratios_to_the_stated_error(seeds, **options):
    with warnings.catch_warnings(action="ignore"):
        results = [daslice.infer(counts, PRIOR, seed=s, progress=False, **options) for s in seeds]
    assert all(result.attrs["draws_from"] == "surrogate" for result in results)
    return np.array([true_error(result) / result.attrs["surrogate_error"] for result in results])


def test_a_tolerance_gives_a_labelled_surrogate_for_a_few_hundred_calls():
    counted = Counted(counts)
    result = infer(counted, PRIOR, tolerance=0.05, search="local", quantity=lambda p: p["rate"])
    error = result.attrs["surrogate_error"]
    assert result.attrs["draws_from"] == "surrogate"
    assert true_error(result) < 2 * error <= 0.1
    assert result.attrs["total_exact_evals"] == len(counted.arguments) < 800
    assert result.sizes["chain"] * result.sizes["draw"] >= 10_000
    assert_evidence(result, LOG_EVIDENCE)
    exact = [counts({name: float(result[name][0, k]) for name in PRIOR}) for k in range(50)]
    assert np.median(abs(result["log_likelihood"][0, :50] - exact)) < 0.1
    table = daslice.estimate(result).sel(quantity="rate")
    assert table["mcse"] > error / 2 * result["rate"].std()
    assert table["n_eff"] < 4 / error**2
    figure = daslice.plot(result)
    assert "from a surrogate" in " ".join(" ".join(t.get_text() for t in figure.texts).split())


@pytest.mark.parametrize("options", [{"tolerance": 0.05, "search": "local"}, {"max_evals": 250}])
@pytest.mark.parametrize("count", [16, pytest.param(200, marks=pytest.mark.slow)])
def test_the_stated_error_covers_the_true_one(count, options):
    assert is_covered(ratios_to_the_stated_error(range(count), **options))


def is_covered(ratios):
    """A few failures say little, so the typical ratio is judged too.

    The largest of several normal errors has a median of at most 0.65 times its 95% quantile.
    """
    count, failures = len(ratios), (ratios > 1).sum()
    is_typically_below = (ratios > 0.65).sum() <= stats.binom(count, 0.5).isf(0.01)
    return (
        failures <= stats.binom(count, 0.05).isf(1e-4) and is_typically_below and ratios.max() < 3
    )


def test_that_judgement_rejects_a_bound_that_is_half_too_low():
    errors = np.abs(np.random.default_rng(0).standard_normal((1000, 16, 6))).max(axis=2)
    ratios = errors / np.quantile(errors, 0.95)
    assert np.mean([is_covered(own) for own in ratios]) > 0.95
    assert np.mean([is_covered(2 * own) for own in ratios]) < 0.02


@pytest.mark.parametrize("budget", range(60, 130, 10))
def test_a_budget_just_above_the_climbs_cost_never_goes_into_a_few_exact_draws(budget):
    with pytest.warns(daslice.DasliceWarning):
        result = daslice.infer(counts, PRIOR, max_evals=budget, search="local", seed=1)
    assert not 1 < result["rate"].size < 100
    assert budget < 100 or true_error(result) < 0.3


@pytest.fixture
def shifted_fit(monkeypatch, request):
    """Whatever it learns from, it is off by a share of an sd, by default a third."""
    refitted, share = TransportComponent.refitted, getattr(request, "param", 1 / 3)

    def spoilt(component, examples, *others):
        moved = examples._replace(points=examples.points + share * component.frame.scales())
        return refitted(component, moved, *others)

    monkeypatch.setattr(TransportComponent, "refitted", spoilt)
    return Settings(without=("network",))


def test_a_wrong_surrogate_is_never_passed_and_exact_chains_follow(shifted_fit):
    result = infer(counts, PRIOR, tolerance=0.05, search="local", n_eff=300, _settings=shifted_fit)
    assert result.attrs["draws_from"] == "posterior"
    assert "surrogate_error" not in result.attrs
    assert true_error(result) < 4.5 / math.sqrt(0.4 * 300)


@pytest.mark.parametrize("shifted_fit", [1 / 6], indirect=True)
def test_under_a_small_budget_its_error_is_stated(shifted_fit):
    with pytest.warns(daslice.DasliceWarning, match="from a surrogate"):
        result = daslice.infer(
            counts, PRIOR, max_evals=250, search="local", chains=8, seed=1, _settings=shifted_fit
        )
    assert 0.1 < true_error(result) < 1.3 * result.attrs["surrogate_error"] < 1


def test_an_error_too_large_to_measure_is_called_so():
    def ring(x):
        return -(((x @ x - 9) / 0.01) ** 2)

    with pytest.warns(daslice.DasliceWarning) as caught:
        result = daslice.infer(ring, daslice.Gaussian(np.zeros(5), 1), max_evals=400, seed=1)
    assert "cannot be measured" in str(caught[0].message)
    assert result.attrs["surrogate_error"] == math.inf
    shown = " ".join(" ".join(text.get_text() for text in daslice.plot(result).texts).split())
    assert "cannot be measured" in shown
    assert "off by" not in shown + str(caught[0].message)


def test_a_later_audit_does_not_hide_the_mass_that_an_earlier_one_found(monkeypatch):
    errors, note = [], checked_surrogates.note_audit

    def with_a_finding_first(state, proposal, found, is_of_surrogate):
        if not errors:
            far = Places(np.array([[3.0, 3.0]]), np.array([0.1]))
            note(state, proposal, found._replace(places=far), is_of_surrogate=False)
        note(state, proposal, found, is_of_surrogate)
        errors.append(checked_surrogates.present_error(state))

    monkeypatch.setattr(checked_surrogates, "note_audit", with_a_finding_first)
    infer(counts, PRIOR, tolerance=0.05, search="local")
    assert errors[0] > 0.2


def test_nothing_is_paid_twice(tmp_path):
    log, out = tmp_path / "calls.txt", tmp_path / "run"

    def logged(p):
        with log.open("a") as file:
            print(p, file=file)
        return counts(p)

    def repeats():
        calls = log.read_text().splitlines()
        return len(calls) - len(set(calls))

    options = {"search": "local", "out": out, "seed": 1}
    with pytest.warns(daslice.DasliceWarning, match="max_evals = 120"):
        daslice.infer(logged, PRIOR, max_evals=120, **options)
    assert repeats() == 1  # the check for noise
    with pytest.warns(daslice.DasliceWarning, match="from a surrogate"):
        assert daslice.load(out).attrs["draws_from"] == "surrogate"
    rough = infer(logged, PRIOR, tolerance=0.1, **options)
    again = infer(logged, PRIOR, tolerance=0.1, **options)
    assert again.equals(rough)
    assert again.attrs["total_exact_evals"] == rough.attrs["total_exact_evals"] + 1  # the check
    assert infer(logged, PRIOR, tolerance=0.04, **options).attrs["surrogate_error"] <= 0.04
    assert daslice.load(out).attrs["surrogate_error"] <= 0.04
    exact = infer(logged, PRIOR, n_eff=300, **options)
    assert exact.attrs["draws_from"] == daslice.load(out).attrs["draws_from"] == "posterior"
    assert exact.sizes["draw"] < 1000
    assert repeats() == 5  # and one check each time that it goes on


def test_after_ctrl_c_the_surrogate_is_the_answer():
    def interrupted(p):
        if len(counted.arguments) > 170:
            raise KeyboardInterrupt
        return counts(p)

    with pytest.raises(KeyboardInterrupt) as caught:
        infer(counted := Counted(interrupted), PRIOR, search="local")
    draws = caught.value.draws
    assert "interrupted" in json.loads(draws.attrs["warnings"])[0]
    assert true_error(draws) < 2 * draws.attrs["surrogate_error"] < 2


def test_outputs_are_emulated_and_lost_derived_values_are_named():
    def likelihood(y, p):
        return -50 * float(y @ y), {"first": y[0]}

    prior, options = {"a": (-1, 1), "b": (-1, 1)}, {"tolerance": 0.1, "search": "local"}
    model = daslice.forward_model(lambda p: np.array([p["a"], p["a"] + p["b"]]), likelihood)
    result = infer(model, prior, outputs=True, **options)
    np.testing.assert_allclose(result["outputs"][..., 1], result["a"] + result["b"], atol=0.01)
    np.testing.assert_allclose(result["first"], result["a"], atol=0.01)
    with pytest.warns(daslice.DasliceWarning, match="derived values are NaN"):
        assert daslice.infer(lambda p: model(p), prior, **options)["first"].isnull().all()


@pytest.mark.parametrize("tolerance", [0, -0.1, 5, "0.05", math.nan, True])
def test_a_bad_tolerance_is_named(tolerance):
    with pytest.raises(daslice.DasliceError, match="tolerance must be a number between 0 and 1"):
        infer(counts, PRIOR, tolerance=tolerance)


def test_the_command_and_its_report_say_what_the_draws_are(tmp_path):
    (tmp_path / "model.py").write_text(MODEL_FILE)
    (tmp_path / "s.toml").write_text('model = "model.py:build"\nh = []\nh_ref = 0\n')
    ran = command("infer", "s.toml", "--tolerance", "0.1", "--search", "local", cwd=tmp_path)
    assert "The draws are from a surrogate" in ran.stdout, ran.stderr
    folder = tmp_path / "results" / "s" / "posterior"
    assert "The draws are from a surrogate" in (folder / "report.html").read_text()
    assert (folder / "fit.png").exists()
