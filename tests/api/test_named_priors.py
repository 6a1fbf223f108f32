"""Named priors in `sample`, in sweeps and on the command line."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import daslice
from processes import command
from truths import assert_evidence, assert_follows, infer

PRIOR = {"x": stats.gamma(3), "m": stats.norm(np.zeros((2, 2)), 1), "phase": daslice.Periodic(0, 1)}


def at(h):
    return lambda p: -(1 + h) * p["x"] + 4 * math.cos(math.tau * p["phase"]) + p["m"][1, 0]


def assert_posterior(result):
    assert list(result.data_vars)[:3] == ["x", "m", "phase"]
    assert_follows(result["x"], stats.gamma(3, scale=0.5))
    assert_follows(result["m"][:, :, 1, 0], stats.norm(1))
    assert_follows(math.tau * ((result["phase"] + 0.5) % 1 - 0.5), stats.vonmises(4))
    assert "m[1,0]" in daslice.estimate(result)["quantity"]


def test_sample():
    options = {
        "draws": 3000,
        "burn_in": 100,
        "seed": 1,
        "quantity": {"twice": lambda p: 2 * p["x"]},
    }
    result = daslice.sample(at(0), {"phase": 0.5}, prior=PRIOR, **options)
    assert_posterior(result)
    np.testing.assert_array_equal(result["twice"], 2 * result["x"])


def test_a_message_gives_the_point_in_the_users_units():
    with pytest.raises(daslice.DasliceError, match=r"NaN at rate = 10\d\d"):
        prior = {"rate": stats.uniform(1000, 100)}
        daslice.sample(lambda p: math.nan if p["rate"] > 1060 else 0.0, prior=prior, seed=1)
    with pytest.raises(daslice.DasliceError, match="'n' is discrete"):
        daslice.Problem(at, prior={"n": stats.poisson(1)})


@pytest.mark.filterwarnings("ignore::daslice.DasliceWarning")
def test_a_sweep(tmp_path, client):
    keys = {"h": [0.3], "h_ref": 0, "seeds": 2, "burn_in": 100, "client": client, "thin": 2}
    for draws in (50, 6000):
        cube = daslice.run(daslice.Problem(at, prior=PRIOR), tmp_path, draws=draws, **keys)
    assert cube["quantity"].values.tolist()[:3] == ["x", "m[0,0]", "m[0,1]"]
    assert_posterior(daslice.load_traces(tmp_path / "study", h=0.3))


def test_the_template_gives_a_posterior_with_no_warning(tmp_path):
    assert command("init", cwd=tmp_path).returncode == 0
    first = command("infer", "study.toml", "--n-eff", 300, "--seed", 1, cwd=tmp_path)
    assert (first.returncode, "Warning" in first.stderr) == (0, False), first.stderr
    assert max(map(len, first.stdout.splitlines())) <= 80
    folder = tmp_path / "results" / "study" / "posterior"
    assert "stiffness" in (folder / "report.html").read_text()
    short = daslice.load(folder)
    assert command("infer", "study.toml", "--workers", 2, cwd=tmp_path).returncode == 0
    xr.testing.assert_equal(daslice.load(folder).sel(draw=short["draw"]), short)
    changed = command("infer", "study.toml", "--set", "params.noise=0.1", cwd=tmp_path)
    assert (changed.returncode, "different model" in changed.stderr) == (1, True)


# Each is flat or conjugate: `a` ends as beta(3, 1), and the first share as beta(4, 5).
MIXED = {"n": 2, "a": (0, 1), "w": stats.dirichlet([1, 2, 3])}
ORDERED = daslice.PriorTransform(
    lambda u: [u[0] * u[1] ** 0.5, u[1] ** 0.5, 24 * u[2]], ["a", "b", "hour"], periodic=["hour"]
)


def mixed(p):
    return p["n"] * math.log(p["a"]) + 3 * math.log(p["w"][0])


def ordered(p):
    return math.log(p["a"]) + 4 * math.cos(math.tau * p["hour"] / 24)


def assert_mixed(result):
    assert_follows(result["a"], stats.beta(3, 1))
    assert_follows(result["w"][:, :, 0], stats.beta(4, 5))
    np.testing.assert_allclose(result["w"].sum("w_dim_0"), 1)


def assert_ordered(result):
    assert_follows(result["a"], stats.beta(2, 2))
    assert_follows(result["b"], stats.beta(3, 1))
    assert_follows(math.tau * ((result["hour"] / 24 + 0.5) % 1 - 0.5), stats.vonmises(4))


CASES = pytest.mark.parametrize(
    ("prior", "model", "x0", "check"),
    [
        (MIXED, mixed, {"w": [0.5, 0.2, 0.3]}, assert_mixed),
        (ORDERED, ordered, {"a": 0.3}, assert_ordered),
    ],
    ids=["mixed", "ordered"],
)


@CASES
@pytest.mark.filterwarnings("ignore::daslice.DasliceWarning")
def test_users_priors_in_sample_and_in_a_sweep(prior, model, x0, check, tmp_path, client):
    check(daslice.sample(model, x0, prior=prior, draws=2000, burn_in=50, seed=1))
    keys = {"h": [], "h_ref": 0, "seeds": 2, "burn_in": 50, "draws": 4000, "client": client}
    daslice.run(daslice.Problem(lambda h: model, x0, prior), tmp_path, **keys)
    check(daslice.load_traces(tmp_path / "study"))


@CASES
def test_users_priors_in_infer(prior, model, x0, check):
    result = infer(model, prior, x0, workers=2)
    check(result)
    assert_evidence(result, math.log(1 / 3 / 56 if prior is MIXED else np.i0(4) / 3))


@pytest.mark.parametrize("prior", [{"n": 2, "a": (0, 1)}, ORDERED], ids=["fixed", "ordered"])
def test_a_stored_run_of_them_grows(prior, tmp_path):
    short = infer(lambda p: p["a"], prior, n_eff=100, out=tmp_path)
    longer = infer(lambda p: p["a"], prior, n_eff=300, out=tmp_path)
    xr.testing.assert_equal(daslice.load(tmp_path), longer)
    xr.testing.assert_equal(longer.sel(draw=short["draw"]), short)
    if prior is not ORDERED:
        assert longer["n"] == 2
        with pytest.raises(daslice.DasliceError, match="the fixed parameters"):
            infer(lambda p: p["a"], prior | {"n": 3}, out=tmp_path)
