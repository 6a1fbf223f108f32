from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daslice
from daslice.kernels.arrays import as_number, finite_array
from daslice.kernels.checks.rounding import rounding_doubt


@pytest.fixture(params=["astropy.units", "pint"])
def with_unit(request):
    return pytest.importorskip(request.param).Quantity


@pytest.mark.parametrize(
    "kind", [np.float32, Decimal, Fraction, pd.Series, xr.DataArray, np.ma.array, lambda v: [[v]]]
)
def test_what_means_one_number(kind):
    assert as_number(kind(-1.5), "f") == -1.5


@pytest.mark.parametrize("value", [np.ma.masked, np.ma.array([2], mask=True), [np.ma.masked]])
def test_a_masked_value_is_nan(value):
    assert np.isnan(as_number(value, "f"))
    with pytest.raises(daslice.DasliceError, match="x0 must be finite"):
        finite_array(value, "x0")


def test_units_that_cancel_are_converted(with_unit):
    ratio = with_unit([2.0], "km") / with_unit(500.0, "m")
    assert as_number(ratio, "f") == as_number(ratio[0], "f") == 4
    assert finite_array([ratio[0], 1], "x0").tolist() == [4, 1]


def test_other_units_are_warned_of(with_unit):
    with pytest.warns(daslice.DasliceWarning, match="unit k.* of the prior's mean was dropped"):
        assert daslice.Gaussian(with_unit([3.0], "km"), 1).mean.tolist() == [3]


def test_a_tuple_points_to_quantity():
    with pytest.raises(daslice.DasliceError, match=r"`quantity`.*tuple of 2"):
        as_number((1.0, np.ones(2)), "f")


@pytest.mark.parametrize(
    ("kind", "size", "harmless"),
    [(np.float16, 3e3, 30), (np.float32, 1e8, 1e5), (float, 1e17, 1e13)],
)
def test_rounding_is_named_only_where_it_matters(kind, size, harmless):
    falls = np.random.default_rng(0).exponential(size=50)
    assert "Rounding" in rounding_doubt((-size - falls).astype(kind).astype(float))
    assert rounding_doubt((-harmless - falls).astype(kind).astype(float)) is None
    assert rounding_doubt(-300 - falls.round()) is None
