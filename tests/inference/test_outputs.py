"""`infer` on a forward model: outputs are kept, and nuisance parameters cost no solve."""

import math
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import daslice
from daslice.workflows.inference import table
from daslice.workflows.inference.calls import Calls
from daslice.workflows.inference.likelihoods import Likelihoods
from daslice.workflows.inference.model import InferredModel
from daslice.workflows.inference.space import Space
from processes import command
from truths import Counted, assert_follows, infer

TIMES = np.linspace(0, 1, 12)
DATA = 2 * TIMES + 0.3 * np.cos(17 * TIMES)
PRIOR = {"sd": stats.loguniform(0.01, 10), "slope": stats.uniform(-10, 20)}
QUICK = {"n_eff": 100, "search": "local"}
MODEL_FILE = """
import daslice

def build():
    likelihood = daslice.gaussian_noise(lambda p: [p["<b>"], 2 * p["<b>"]], [1, 2], 0.1)
    return daslice.Problem(lambda h: likelihood, None, {"<b>": (0, 5)})
"""


def line(p):
    return p["slope"] * TIMES


def unknown_noise(forward=line, sd=lambda p: p["sd"]):
    return daslice.gaussian_noise(forward, DATA, sd, nuisance=["sd"])


def calls_of(likelihood, prior=PRIOR, notes=None):
    model = InferredModel(Likelihoods({0: likelihood}), [0], Space(prior, None), None, False, int)
    listener = SimpleNamespace(calls=int, note=([] if notes is None else notes).append)
    return Calls(model, None, None, nullcontext, 100, listener), model.space


@pytest.mark.parametrize("in_memory", [2**26, 1])
def test_a_nuisance_parameter_costs_no_solve(in_memory, monkeypatch):
    monkeypatch.setattr(table, "_BYTES_IN_MEMORY", in_memory)
    calls, space = calls_of(unknown_noise(forward := Counted(line)))
    solver, points = calls.solver, np.array([[0.0, 0.1], [0.5, 0.1], [0.5, 0.3]])
    assert (solver.columns, solver.size, solver.has_fixed_noise) == ([1], 12, False)
    values, rows = calls.evaluate(points).values, space.rows(points)
    outputs = np.outer(rows[:, 1], TIMES)
    np.testing.assert_allclose(values, stats.norm(outputs, rows[:, :1]).logpdf(DATA).sum(axis=1))
    calls.budget = 2
    assert calls.evaluate(np.add(points, [0.2, 0])).values[0] != values[0]
    assert len(forward.arguments) == calls.ledger.calls == 2
    np.testing.assert_array_equal(solver.outputs_at(np.add(points, [1, 1e-14])), outputs)
    assert np.isnan(solver.outputs_at(np.add(points, [0, 1e-6]))).all()
    np.testing.assert_allclose(solver.log_likelihoods(outputs, points), values)
    squares = (solver.residuals(outputs, points) ** 2).sum(axis=1)
    np.testing.assert_allclose(np.diff(squares), -2 * np.diff(values))
    of_scores = solver.on_span(DATA, np.array([DATA, TIMES]))
    np.testing.assert_allclose(of_scores(np.column_stack([[-1] * 3, rows[:, 1]]), points), values)
    np.testing.assert_allclose(solver.noise(points[1]), np.full(12, rows[1, 0]))
    calls.table.close()


@pytest.mark.parametrize(
    "likelihood",
    [
        unknown_noise(sd=lambda p: math.sqrt(p["sd"] - 0.1)),
        unknown_noise(sd=lambda p: p["sd"] - 0.1),
        daslice.forward_model(line, lambda y, p: math.log(p["sd"] - 0.1) - y @ y, nuisance=["sd"]),
    ],
)
def test_the_cheap_likelihood_is_minus_infinity_where_it_fails(likelihood):
    calls, _ = calls_of(likelihood)
    calls.evaluate(np.zeros((1, 2)))
    outputs = np.array([DATA, DATA, DATA * np.nan])
    values = calls.solver.log_likelihoods(outputs, np.array([[0.0, 0], [-3, 0], [0, 0]]))
    assert np.isfinite(values[0]) and values[1:].tolist() == [-math.inf] * 2
    calls.table.close()


def test_outputs_are_found_after_a_circle_is_cut_elsewhere():
    likelihood = daslice.gaussian_noise(lambda p: np.cos(p["phase"] + TIMES), DATA, 0.3)
    calls, space = calls_of(likelihood, {"phase": daslice.Periodic(0, math.tau)})
    rows = space.rows(points := np.linspace(-2, 2, 30)[:, None])
    residuals = calls.evaluate(points, with_residuals=True).residuals
    calls.cut_circles(np.array([0.37]))
    outputs = calls.solver.outputs_at(space.coordinates(rows))
    np.testing.assert_allclose(outputs, np.cos(rows + TIMES))
    np.testing.assert_allclose(residuals, (outputs - DATA) / 0.3)
    calls.table.close()


def test_large_outputs_state_their_use_of_disk():
    wide = daslice.gaussian_noise(lambda p: np.full(10**5, p["slope"]), np.zeros(10**5), 1.0)
    calls, _ = calls_of(wide, notes=(notes := []))
    calls.evaluate(np.eye(2))
    assert len(notes) == 1 and "800 MB of disk for every 1,000 calls" in notes[0]
    calls.table.close()


def test_an_unknown_noise_level_with_outputs_kept_and_resumed(tmp_path):
    forward, options = Counted(line), {"search": "local", "outputs": True}
    result = infer(unknown_noise(forward), PRIOR, out=tmp_path, **options)
    assert result.attrs["total_exact_evals"] == len(forward.arguments)
    assert len({p["slope"] for p in forward.arguments}) == len(forward.arguments) - 1  # for noise
    np.testing.assert_array_equal(result["outputs"], result["slope"].values[..., None] * TIMES)
    slope = TIMES @ DATA / (TIMES @ TIMES)
    scale = np.linalg.norm(DATA - slope * TIMES) / math.sqrt(11 * TIMES @ TIMES)
    assert_follows(result["slope"], stats.t(11, slope, scale))
    xr.testing.assert_equal(daslice.load(tmp_path), result)
    xr.testing.assert_equal(infer(unknown_noise(), PRIOR, out=tmp_path, **options), result)
    xr.testing.assert_equal(infer(unknown_noise(), PRIOR, workers=2, **options), result)


def test_outputs_in_other_units_are_not_mixed_with_stored_ones(tmp_path):
    def model(unit):
        return daslice.forward_model(
            lambda p: unit * line(p), lambda y, p: -((y / unit - DATA) ** 2).sum()
        )

    options = QUICK | {"prior": {"slope": stats.norm()}, "out": tmp_path, "outputs": True}
    infer(model(1), **options)
    with pytest.warns(daslice.DasliceWarning, match="outputs of .* draws were not stored"):
        assert daslice.infer(model(100), **options)["outputs"].isnull().all()


def test_an_interrupted_run_solves_nothing_twice(tmp_path):
    whole, solved = infer(unknown_noise(), PRIOR, outputs=True, **QUICK), []

    def interrupted(p):
        if len(solved) in stops:
            stops.remove(len(solved))
            raise KeyboardInterrupt
        solved.append(p["slope"])
        return line(p)

    stops = [20, whole.attrs["total_exact_evals"] - 30]
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            infer(unknown_noise(interrupted), PRIOR, out=tmp_path, **QUICK)
    result = infer(unknown_noise(interrupted), PRIOR, out=tmp_path, outputs=True, **QUICK)
    xr.testing.assert_equal(result, whole)
    assert len(solved) == result.attrs["total_exact_evals"]
    assert len(set(solved)) == whole.attrs["total_exact_evals"] - 1  # the others are checks


def test_another_runs_outputs_are_not_solved_again(tmp_path):
    infer(unknown_noise(first := Counted(line)), PRIOR, out=tmp_path, **QUICK)
    result = infer(
        unknown_noise(second := Counted(line)), PRIOR, known=tmp_path, outputs=True, **QUICK
    )
    slopes = [[p["slope"] for p in forward.arguments] for forward in (first, second)]
    assert np.isin(slopes[1], slopes[0]).sum() <= 5  # the checks
    np.testing.assert_allclose(result["outputs"], result["slope"].values[..., None] * TIMES)


def test_the_command_shows_the_optima_and_the_fit(tmp_path):
    (tmp_path / "model.py").write_text(MODEL_FILE)
    (tmp_path / "study.toml").write_text('model = "model.py:build"\nh = []\nh_ref = 0\n')
    done = command("infer", "study.toml", "--n-eff", 100, "--search", "local", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    folder = tmp_path / "results" / "study" / "posterior"
    page = (folder / "report.html").read_text()
    for text in (done.stdout, page):
        assert "climbs" in text and "100.0%" in text and "The highest log-likelihood" in text
    assert "The fit to the data" in page and "<b>" not in page
    assert set(daslice.load(folder).dims) == {"chain", "draw"}


def test_slips_are_named():
    with pytest.raises(daslice.DasliceError, match="nuisance has 'sd', the prior not"):
        infer(unknown_noise(), {"slope": stats.norm(), "noise": stats.expon()})
    with pytest.raises(daslice.DasliceError, match="results use the name 'outputs'"):
        infer(unknown_noise(), PRIOR | {"outputs": stats.norm()}, outputs=True)
    with pytest.raises(daslice.DasliceError, match="outputs=True needs"):
        infer(lambda p: 0.0, PRIOR, outputs=True)
    with pytest.raises(daslice.DasliceError, match=r"where forward returned NaN at index \[11\]"):
        infer(unknown_noise(lambda p: np.where(TIMES < 1, 0, np.nan)), PRIOR, {"slope": 1})
