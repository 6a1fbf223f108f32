import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import daslice
from daslice._publish import redraw
from daslice.figures import efficiency, transition
from daslice.figures.report import render_report
from daslice.figures.tables import Table, best_levels, pooled, with_error
from daslice.workflows.results.reader import DETAILS, Results
from studies import write_study

ROOT = Path(__file__).parents[2]


def test_figure_1_shows_transitions_that_lie_in_their_slices():
    results = Results(ROOT / "docs" / "results" / "bimodal")
    figure = transition.draw(results.cube(), results.open(DETAILS))
    densities = [lambda x: abs(x) - x**2 / 2, lambda x: -(x**2) / 2, abs]
    for axes, log_density in zip(figure.axes, densities, strict=True):
        curve, level, *_, x, y = (line.get_xydata() for line in axes.lines)
        np.testing.assert_allclose(np.log(curve[:, 1]), log_density(curve[:, 0]), atol=1e-9)
        assert min(log_density(x[0, 0]), log_density(y[0, 0])) > np.log(level[0, 1])


def test_the_efficiency_figure_plots_the_cube():
    cube = daslice.load(ROOT / "docs" / "results" / "logistic")
    figure = efficiency.draw(cube, None)
    assert len(figure.axes) == 8
    plain, measured, modelled = figure.axes[7].lines
    for line, name in ((measured, "relative_efficiency"), (modelled, "paper_efficiency")):
        gains = cube[name].sel(sampler="polar").mean("seed")
        np.testing.assert_allclose(line.get_ydata(), gains.drop_sel(h=0))
    assert list(plain.get_ydata()) == [1, 1]


@pytest.mark.parametrize(
    ("gains", "error", "doubted"),
    [
        ([1.2, np.nan], 0.02, False),
        ([1.2, 1.2], 0.02 / 2**0.5, False),
        ([0.9, 1.6], np.log(1.6 / 0.9) / 2, True),
    ],
)
def test_a_gains_error_covers_the_spread_of_the_seeds(gains, error, doubted):
    cube = daslice.load(ROOT / "docs" / "results" / "inverse-numpy")
    cube = cube.isel(h=[0, 1], seed=[0, 0]).assign_coords(seed=[0, 1])
    cube["n_eff_error"][:] = 0.02 / 2**0.5
    cube["relative_efficiency"][0, 1] = gains
    assert pooled(cube)["gain_error"].values[0] == pytest.approx([0, error])
    assert ("within the noise" in best_levels(cube)[0]) == doubted


def test_a_partial_sweep_is_drawn(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "stores" / "format-1" / "study", tmp_path / "study")
    shutil.rmtree(next(folder.glob("cells/*h0.0*")))
    assert {Path(path).stem for path in redraw(folder)} >= {"efficiency", "traces", "report"}
    assert "1 of 4 cells are finished" in (folder / "report.html").read_text()


@pytest.mark.parametrize("draws", [1, 5])
def test_a_sweep_too_short_for_statistics_is_still_published(tmp_path, client, draws):
    with warnings.catch_warnings(record=True, action="always") as caught:
        keys = {"draws": draws, "burn_in": 0, "seeds": 1, "samplers": ["metropolis"]}
        cube = daslice.run(write_study(tmp_path), tmp_path, client=client, **keys)
    assert cube["done"].all()
    assert any("n_eff is below" in str(warning.message) for warning in caught)


def test_users_text_stays_text_in_the_report():
    text = "<script>alert(1)</script>"
    cube = daslice.load(ROOT / "docs" / "results" / "inverse").assign_attrs(name=text, model=text)
    page = render_report(cube, {}, Table([text], [[text]]), [text], [text], [(text, text)])
    assert "<script>" not in page
    assert page.count("&lt;script&gt;") == 9


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.37481, 0.0041, "1.3748 ± 0.0041"),
        (1.7849e-6, 9.4e-9, "(1.7849 ± 0.0094)e-6"),
        (1, 0, "1"),
    ],
)
def test_digits_follow_the_error(value, error, text):
    assert with_error(value, error) == text
