"""Outputs as solvers return them: with labels, in dicts, or cut short."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from daslice import DasliceWarning, forward_model, gaussian_noise
from daslice.kernels.errors import InputError
from daslice.kernels.target.failures import Incomplete, is_failure
from daslice.study.model.closures import fingerprint

TIMES = pd.Index([0.0, 1 / 3, 1.0, 2.0], name="t")
SPECIES = pd.Index(["a", "b"], name="species")
OUTPUTS = pd.DataFrame([[1.0, 9], [2, 7], [4, 6], [8, 5]], TIMES, SPECIES)
DATA = OUTPUTS + np.array([[0.1, -0.2], [0.3, 0.4], [-0.5, 0.6], [0.7, 0.8]])
SD = pd.Series({"b": 2.0, "a": 0.5})
TRUTH = stats.norm.logpdf(DATA.to_numpy(), OUTPUTS.to_numpy(), [0.5, 2]).sum()

FORMS = {
    "frame": lambda table: table,
    "shuffled": lambda table: table.iloc[[2, 0, 3, 1], ::-1],
    "rounded": lambda table: table.set_axis(TIMES.to_series().round(6)),
    "array": lambda table: xr.DataArray(table[::-1]),
    "dict": lambda table: {name: table[name][::-1] for name in "ba"},
    "dict of arrays": lambda table: {name: table[name].to_numpy() for name in "ba"},
    "dataset": lambda table: table[::-1].to_xarray(),
}


def noise_at(outputs, data=DATA, sd=SD, **options):
    model = pickle.loads(pickle.dumps(gaussian_noise(abs, data, sd, **options)))
    model.forward = lambda p: outputs
    return model(None)


@pytest.mark.parametrize("of_outputs", ["frame", "shuffled", "rounded", "dict", "dataset"])
@pytest.mark.parametrize("of_data", [name for name in FORMS if name != "dict of arrays"])
def test_outputs_and_noise_are_paired_with_the_data_by_label(of_outputs, of_data):
    assert noise_at(FORMS[of_outputs](OUTPUTS), FORMS[of_data](DATA)) == pytest.approx(TRUTH)


@pytest.mark.parametrize(
    "outputs",
    [
        OUTPUTS.T,
        xr.DataArray(OUTPUTS[::-1]).T,
        OUTPUTS.assign(c=0.0).reindex([*TIMES, 0.5, 7]).sort_index(),
        OUTPUTS.reset_index(drop=True)[["b", "a"]],
        FORMS["dict of arrays"](OUTPUTS),
        OUTPUTS.to_numpy(),
    ],
    ids=["turned", "turned array", "more", "numbered rows", "dict of arrays", "bare"],
)
def test_other_forms_of_the_outputs(outputs):
    assert noise_at(outputs) == pytest.approx(TRUTH)


@pytest.mark.parametrize(
    "sd",
    [
        dict(SD),
        [0.5, 2],
        xr.DataArray(SD.rename_axis("species")),
        (0 * DATA + SD).iloc[::-1, ::-1],
        pd.Series({"c": 9, "b": 2, "a": 0.5}),
    ],
)
def test_other_forms_of_the_noise(sd):
    assert noise_at(OUTPUTS, sd=sd) == pytest.approx(TRUTH)
    model = gaussian_noise(lambda p: OUTPUTS, DATA, lambda p: sd)
    assert model(None) == pytest.approx(TRUTH)


def test_series_with_gaps_replicates_dates_levels_and_a_covariance():
    a, y = DATA["a"], OUTPUTS["a"]
    each = stats.norm.logpdf(a, y)
    assert noise_at(y[::-1], a.mask(TIMES == 1), 1) == pytest.approx(each[[0, 1, 3]].sum())
    assert noise_at(y, a.iloc[[3, 3, 0]], 1) == pytest.approx(each[[3, 3, 0]].sum())
    dates = pd.date_range("2020-01-01", periods=4)
    assert noise_at(y.set_axis(dates)[::-1], a.set_axis(dates), 1) == pytest.approx(each.sum())
    both = stats.norm.logpdf(DATA, OUTPUTS).sum()
    assert noise_at(OUTPUTS.unstack(), DATA.stack(), 1) == pytest.approx(both)
    assert noise_at([y[::-1], OUTPUTS["b"]], [a, DATA["b"]], 1) == pytest.approx(both)
    cov = pd.DataFrame(np.diag([1.0, 2, 3, 4]) + 0.5, TIMES, TIMES)
    truth = stats.multivariate_normal(y, cov).logpdf(a)
    assert noise_at(y, a, None, cov=cov.iloc[::-1, [1, 0, 3, 2]]) == pytest.approx(truth)


@pytest.mark.parametrize(
    ("outputs", "data", "message"),
    [
        (OUTPUTS.rename(columns={"b": "B"}), DATA, "lack 'b', and have 'B' instead"),
        ({"a": OUTPUTS["a"], "B": OUTPUTS["b"]}, DATA, "lack 'b', and have 'B' instead"),
        (OUTPUTS.set_axis(TIMES + 0.01), DATA, "lack 0.0, 0.33.* along 't'"),
        (OUTPUTS.set_axis(TIMES + 2459000.1), DATA.set_axis(TIMES + 2459000), "lack 2459000.0"),
        (OUTPUTS.iloc[[0, 0, 2, 3]], DATA, "repeat 0.0"),
        (OUTPUTS.reset_index(drop=True), DATA.reset_index(drop=True)[::-1], "other 3, 2, 1, 0"),
        (OUTPUTS.unstack(), DATA, r"the shape is \(8,\)"),
        (np.ones((4, 2)), dict(DATA), "not a dict"),
    ],
)
def test_a_difference_in_the_labels_is_named(outputs, data, message):
    with pytest.raises(InputError, match=message):
        noise_at(outputs, data, 1)


def test_labels_leave_a_stored_fingerprint_as_it_was():
    released = "ef4f474637240f8ffd377f749c6bc11482d912fd663d6bbd4c12a93b98d36b44"
    assert fingerprint(gaussian_noise(abs, pd.Series([1.0, 2.0], [*"ab"]), [0.5, 1.0])) == released


def returning(*solves):
    waiting = iter(solves)
    return lambda p: next(waiting)


@pytest.mark.parametrize(
    "short",
    [
        None,
        [],
        math.nan,
        OUTPUTS.to_numpy()[:3],
        OUTPUTS.iloc[:3],
        OUTPUTS.iloc[:0],
        OUTPUTS.iloc[:2].rename({1 / 3: 0.2}),
        [[1, 2], [3]],
        {"a": OUTPUTS["a"], "b": None},
        {},
    ],
)
def test_a_solve_that_ends_early_is_a_failure_of_its_point(short):
    custom = forward_model(returning(OUTPUTS, short), lambda y, p: y["a"].sum())
    assert custom(None) == 15
    for attempt in (lambda: noise_at(short), lambda: custom(None)):
        with pytest.raises(Incomplete, match="outputs of forward") as caught:
            attempt()
        assert is_failure(caught.value)


def test_a_first_solve_that_ends_early_does_not_set_the_shape():
    model = forward_model(np.ones, lambda y, p: y @ [1, 2, 3])
    with pytest.raises(ValueError, match="mismatch"):
        model(2)
    assert model(3) == 6


@pytest.mark.parametrize("form", FORMS)
def test_a_cheap_likelihood_gets_the_form_that_the_solver_returned(form):
    def likelihood(y, p):
        seen.append(y)
        return 0.0

    seen, outputs = [], FORMS[form](OUTPUTS)
    forward_model(lambda p: outputs, likelihood)(None)
    assert type(seen[-1]) is type(outputs)
    assert noise_at(seen[-1]) == pytest.approx(TRUTH)


@pytest.mark.parametrize(
    ("outputs", "likelihood", "truth"),
    [
        (OUTPUTS, lambda y: y[:, 1].sum(), 27),
        (OUTPUTS, lambda y: y.sum(), 42),
        (OUTPUTS, lambda y: y[0][1], 9),
        (OUTPUTS["a"], lambda y: y[-1], 8),
        ((OUTPUTS["a"], OUTPUTS["b"]), lambda y: y[1, 2], 6),
        (xr.DataArray(OUTPUTS), lambda y: y.ravel()[1], 9),
    ],
)
def test_one_that_was_written_for_an_array_keeps_its_value(outputs, likelihood, truth):
    model = forward_model(lambda p: outputs, lambda y, p: likelihood(y))
    assert [model(None), model(None)] == [truth, truth]


def test_and_it_still_sees_a_nan_that_pandas_would_skip():
    solver = returning(*[OUTPUTS["a"]] * 30, OUTPUTS["a"].mask(TIMES == 1))
    model = forward_model(solver, lambda y, p: np.sum(y))
    np.testing.assert_array_equal([model(None) for _ in range(31)], [15] * 30 + [math.nan])


@pytest.mark.parametrize(
    ("likelihood", "by", "truth"),
    [
        (lambda y: y[2], "position", 4),
        (lambda y: (y * pd.Series([1, 1, 1, 1])).sum(), "position", 15),
        (lambda y: abs(y - OUTPUTS["a"][::-1]).sum(), "label", 0),
    ],
)
def test_one_that_can_be_read_both_ways_is_warned_of(likelihood, by, truth):
    model = forward_model(lambda p: OUTPUTS["a"], lambda y, p: likelihood(y))
    with pytest.warns(DasliceWarning, match=f"read them by {by}"):
        assert model(None) == truth


def test_labels_that_change_between_solves():
    solves = OUTPUTS, FORMS["shuffled"](OUTPUTS), OUTPUTS.rename(columns={"b": "c"})
    by_label = forward_model(returning(*solves), lambda y, p: y.loc[2.0, "b"])
    assert [by_label(None), by_label(None)] == [5, 5]
    with pytest.raises(InputError, match="earlier solves, but lack 'b'"):
        by_label(None)
    by_position = forward_model(returning(*solves), lambda y, p: np.asarray(y)[0, 0])
    assert [by_position(None) for _ in solves] == [1, 6, 1]
