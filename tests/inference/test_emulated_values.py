"""What an emulator adds to a surrogate's draws is checked against fresh solves, or withheld."""

import numpy as np
import pytest

import daslice
from truths import infer

TIMES = np.linspace(-1, 1, 8)
OPTIONS = {"tolerance": 0.1, "search": "local", "seed": 1, "progress": False}


def misfit(y):
    return -12.5 * np.sum((y - 2 * TIMES) ** 2)


def test_a_value_that_the_emulator_misses_is_withheld_and_the_others_are_kept():
    def solver(p):  # the likelihood does not weigh the last output, so nothing else checks it
        return np.append(p["slope"] * TIMES, np.sin(3000 * p["slope"]))

    model = daslice.forward_model(solver, lambda y, p: (misfit(y[:8]), {"end": y[7], "odd": y[8]}))
    with pytest.warns(daslice.DasliceWarning) as caught:
        result = daslice.infer(model, {"slope": (0, 5)}, outputs=True, **OPTIONS)
    said = " ".join(str(one.message) for one in caught)
    assert result.attrs["draws_from"] == "surrogate"
    assert "misses 1 of the 9 outputs" in said
    assert "misses the derived values odd at" in said
    assert result["odd"].isnull().all() and result["outputs"][..., 8].isnull().all()
    np.testing.assert_allclose(result["end"], result["slope"], atol=0.03)
    np.testing.assert_allclose(result["outputs"][..., 0], -result["slope"], atol=0.03)
    table = daslice.summary(result)
    assert table.loc["odd"].isna().all() and table.loc["end"].notna().all()


def test_an_output_that_is_always_nan_blanks_no_other():
    def solver(p):
        return np.append(np.nan, p["slope"] * TIMES)

    model = daslice.forward_model(solver, lambda y, p: misfit(y[1:]))
    result = infer(model, {"slope": (0, 5)}, outputs=True, **OPTIONS)
    assert result.attrs["route"] == "emulator"
    assert result["outputs"][..., 0].isnull().all()
    np.testing.assert_allclose(result["outputs"][..., 8], result["slope"], atol=0.03)


@pytest.mark.parametrize("failed", [slice(None), slice(3, None)])
def test_draws_at_failed_solves_are_named(failed):
    def solver(p):
        y = p["slope"] * TIMES
        y[failed] = y[failed] if p["slope"] < 1.9 else np.nan
        return y

    model = daslice.forward_model(solver, lambda y, p: -12.5 * np.nansum((y - 2 * TIMES) ** 2))
    with pytest.warns(daslice.DasliceWarning) as caught:
        daslice.infer(model, {"slope": (0, 5)}, n_eff=100, seed=1, progress=False)
    assert any("outputs have NaN at" in str(one.message) for one in caught)
