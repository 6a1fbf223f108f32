import numpy as np
import pytest
import xarray as xr

from daslice.figures import membrane as figure
from daslice.study.problems import membrane


def test_the_error_curve_ends_at_the_run_s_cost_and_error():
    reference = membrane.reference()
    noise = np.random.default_rng(0).normal(size=(4, 200, 64))
    result = xr.Dataset(
        {"x": (("chain", "draw", "dim"), reference["mean"] + reference["sd"] * noise)},
        attrs={"total_exact_evals": 1000, "learning_exact_evals": 200},
    )
    drawn = figure.draw(result, membrane.truth(), reference)
    costs, worst = drawn.axes[-1].lines[0].get_data()
    assert (costs[0], costs[-1]) == (204, 1000)
    assert worst[-1] == pytest.approx(np.abs(noise.mean(axis=(0, 1))).max())
    assert drawn.axes[0].images[0].get_array()[1, 2] == pytest.approx(np.log(0.1))
