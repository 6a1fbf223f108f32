"""What a study prints, and what its report shows of several quantities."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import daslice
from daslice._cli import app
from daslice._terminal import Terminal
from daslice.figures import marginals, text_table, traces
from daslice.figures.catalogue import draw_all
from daslice.figures.tables import Table, comparison_table, results_table
from daslice.kernels.errors import InputError
from daslice.study.problems import logistic
from daslice.workflows.results.reader import DETAILS, Results

RESULTS = Path(__file__).parents[2] / "docs" / "results"
LONG = "the_mean_temperature_of_the_upper_boundary_layer_in_kelvin_at_the_end_of_the_last_day"


@pytest.fixture
def printed(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    return lambda: capsys.readouterr().out


def assert_whole_within(lines, table, width):
    assert max(map(len, lines)) <= width
    for cell in {cell for row in table.rows for cell in row}:
        assert cell in "".join(lines)


@pytest.mark.parametrize("width", [50, 80, 200])
def test_tables_fit_and_lose_no_cell(width):
    cube = daslice.load(RESULTS / "logistic")
    named = cube.assign(mean=-1e-9 * cube["mean"], mcse=1e-9 * cube["mcse"])
    named = named.assign(mean=named["mean"].expand_dims(quantity=[LONG, "b"]))
    tables = [
        *map(results_table, (cube, named)),
        comparison_table(daslice.load(RESULTS / "beyond")),
    ]
    for table in tables:
        assert_whole_within(text_table.lines(table, width), table, width)


@pytest.mark.parametrize("name", ["bimodal", "inverse", "logistic"])
def test_a_built_in_studys_table_is_one_block_of_80_columns(name):
    lines = text_table.lines(results_table(daslice.load(RESULTS / name)), 80)
    assert sum("─" in line for line in lines) == 1


def test_wide_and_control_characters_keep_a_table_in_line():
    table = Table(["name", "value"], [["温度", "1"], ["\x1b[2J", "2"]])
    assert text_table.lines(table, 80)[2:] == ["温度         1", r"\x1b[2J      2"]


def test_a_prediction_fits_80_columns(printed):
    columns = ("gain", "gain_low", "gain_high", "seconds_per_step", "exact_evals_per_step")
    table = xr.Dataset(
        {key: (("sampler", "h"), [[1.0, 123.456]]) for key in columns},
        {"sampler": ["a" * 40], "h": [0, 1 / 3], "recommended_h": ("sampler", [0.0])},
        {"h_ref": 0, "steps": 1000, "seconds": 1.0},
    )
    Terminal().prediction("study", table)
    lines = [line for line in printed().splitlines() if not line.startswith("Recommended")]
    assert max(map(len, lines)) <= 80
    assert "123,456,000.0" in lines[-2]


@pytest.mark.filterwarnings("ignore::daslice.DasliceWarning")
def test_every_quantity_is_traced_and_the_best_h_names_its_own(
    tmp_path, client, printed, monkeypatch
):
    monkeypatch.setattr(traces, "_ROWS_A_PAGE", 3)
    quantities = {f"q{9 - k}": lambda x, k=k: k + x[0] for k in range(4)}
    problem = daslice.Problem(
        lambda h: lambda x: -(1 + h) * x @ x, [0.0], daslice.Gaussian(0, 1), quantities
    )
    keys = {"h": [0.5], "h_ref": 0, "seeds": 1, "draws": 100, "burn_in": 0}
    cube = daslice.run(problem, tmp_path, client=client, progress=False, **keys)
    details = Results(tmp_path / "study").open(DETAILS)
    stored = daslice.load_traces(tmp_path / "study")
    plain = [axes for page in traces.draw(cube, details) for axes in page.axes[::2]]
    assert [axes.get_ylabel() for axes in plain] == list(quantities)
    for axes in plain:
        np.testing.assert_array_equal(axes.lines[0].get_ydata(), stored[axes.get_ylabel()][0])
    assert "figures/traces_2.pdf" in (tmp_path / "study" / "report.html").read_text()
    for axes in marginals.draw(cube, details).axes[:5]:
        assert min(len(axes.get_xticklabels()), len(axes.get_yticklabels())) >= 3
    Terminal().results(cube, [])
    assert "Best h for elliptical, judged by q9:" in printed()


def test_details_with_one_quantitys_trace_still_draw(tmp_path):
    results = Results(shutil.copytree(RESULTS / "bimodal", tmp_path / "old"))
    cube, details = results.cube().assign_attrs(model="own"), results.open(DETAILS)
    assert {"traces", "marginals", "autocorrelations"} <= set(draw_all(cube, details))
    (page,) = traces.draw(cube.expand_dims(quantity=["first", "second"]), details)
    assert page.axes[0].get_ylabel() == "first"
    assert "The first 1 of 2 quantities." in page.get_supxlabel()


def test_a_dry_run_lists_the_rows_and_features_that_were_read(tmp_path):
    rows = "".join(f"{k % 7},{k % 5},{'yes' if k % 3 else 'no'}\n" for k in range(30))
    (table := tmp_path / "t.csv").write_text(f"age,dose,ill\n{rows}")
    params = {"label": "ill", "positive": "yes", "features": "all"}
    options = [f"--data={table}", f"--out={tmp_path}", "--engine=numpy", "--dry-run"]
    options += [f'--set=params.{key}="{value}"' for key, value in params.items()]
    output = CliRunner().invoke(app, ["run", "logistic", *options]).output
    assert "Read 30 rows, 20 of them with ill = yes, and 2 features: age, dose" in output
    problem = logistic.build(str(table), engine="numpy", **params)
    assert problem.source == "t.csv"
    assert vars(problem).keys() == vars(daslice.Problem(abs, [0.0])).keys()


def test_a_missing_table_is_asked_for_as_python_would_give_it():
    with pytest.raises(InputError, match="give it with data="):
        logistic.build(label="ill")
