"""Sweeps over a study's own axes, and its own statistics."""

import csv
import html

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from typer.testing import CliRunner

import daslice
from daslice._cli import app
from daslice.workflows.results.concerns import concerns
from own_samplers import KEYS, REPRODUCIBLE, build, top, true_mean
from studies import file_stamps

pytestmark = pytest.mark.filterwarnings("ignore::daslice.DasliceWarning")
OVER = {"noise": [2.0, 0.5], "dim": [1, 3]}


@pytest.fixture
def sweep(tmp_path, client):
    def run(model=build, out="out", **keys):
        return daslice.run(model, tmp_path / out, client=client, progress=False, **KEYS | keys)

    return run


@pytest.fixture(scope="module")
def stored(tmp_path_factory, client):
    out, keys = tmp_path_factory.mktemp("axes"), KEYS | {"draws": 2000, "figures": True}
    daslice.run(build, out, over=OVER, statistics={"top": top}, client=client, **keys)
    return out / "study"


def test_each_point_samples_its_own_posterior(stored):
    cube = daslice.load(stored)
    assert cube["mean"].dims == ("noise", "dim", "sampler", "h", "seed")
    assert cube["noise"].values.tolist() == [0.5, 2.0]
    assert (abs(cube["mean"] - true_mean(cube["noise"])) < 4.5 * cube["mcse"]).all()
    assert cube["r_hat"].dims == ("noise", "dim", "sampler", "h")
    assert cube["r_hat"].max() < 1.05  # across points, whose means differ, it would be 1.1
    rate = cube["n_eff"] / cube["cpu_time"]
    np.testing.assert_allclose(cube["relative_efficiency"], rate / rate.sel(h=0))


def test_traces_and_statistics_are_those_of_their_point(stored):
    cube, traces = daslice.load(stored), daslice.load_traces(stored, h=0.2, noise=2, dim=3)
    own = cube.sel(noise=2, dim=3, h=0.2, sampler="elliptical")
    assert traces["x"].shape == (2, 2000, 3)
    np.testing.assert_allclose(traces["f"].mean("draw"), own["mean"])
    np.testing.assert_array_equal(traces["x"].max(["draw", "dim"]), own["top"])
    for labels, words in [
        ({"dim": 3}, "say which noise: 0.5, 2"),
        ({"dim": 3, "noise": 1}, "no noise = 1"),
        ({"dim": 3, "nois": 2}, "Did you mean 'noise'"),
    ]:
        with pytest.raises(daslice.DasliceError, match=words):
            daslice.load_traces(stored, **labels)


def test_the_commands_and_the_report_follow(stored, tmp_path):
    page = (stored / "report.html").read_text()
    assert "Best h for elliptical at dim = 3, noise = 2" in page
    assert {"efficiency_by_noise", "efficiency_by_dim", "traces"} < {
        path.stem for path in (stored / "figures").iterdir()
    }
    status = CliRunner().invoke(app, ["status", str(stored)])
    assert "16 of 16 cells done" in status.output
    assert "dim = 1, noise = 0.5" in status.output
    for name in ("cube.csv", "cube.nc"):
        assert CliRunner().invoke(app, ["export", str(stored), str(tmp_path / name)]).exit_code == 0
    rows = list(csv.DictReader((tmp_path / "cube.csv").read_text().splitlines()))
    assert list(rows[0])[:5] == ["noise", "dim", "sampler", "h", "seed"]
    assert [float(row["top"]) for row in rows] == daslice.load(stored)[
        "top"
    ].values.ravel().tolist()
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "cube.nc"), daslice.load(stored))


def test_plain_xarray_can_use_the_stored_cube(stored):
    cube = xr.open_zarr(stored / "summary.zarr").load()
    xr.testing.assert_equal(cube, daslice.load(stored))
    assert cube.where(cube["done"]).quantile(0.5, "seed")["mean"].notnull().all()
    parts = [cube.sel(seed=[seed]).drop_vars("r_hat") for seed in (0, 1)]
    merged = xr.merge(parts, join="outer", compat="no_conflicts")
    for joined in (merged, xr.concat(parts, "seed")):
        np.testing.assert_array_equal(joined["mean"], cube["mean"])


def test_a_study_grows_along_its_axes_into_what_one_run_gives(sweep, tmp_path):
    keys = {"samplers": ["hit-and-run"], "seeds": 1, "h": []}
    sweep(over={"noise": [1], "width": [2.0]}, **keys)
    first = file_stamps(tmp_path / "out/study/cells")
    grown = sweep(over={"width": [2, 0.1], "noise": [0.5, 1.0]}, **keys)
    assert first.items() < file_stamps(tmp_path / "out/study/cells").items()
    fresh = sweep(out="fresh", over={"noise": [0.5, 1], "width": [0.1, 2]}, **keys)
    xr.testing.assert_equal(grown[REPRODUCIBLE], fresh[REPRODUCIBLE])
    assert (grown["exact_evals"].sel(width=0.1) > 2 * grown["exact_evals"].sel(width=2)).all()
    cornered = sweep(over={"noise": [3], "width": [5]}, **keys)
    assert int(cornered["done"].sum()) == 5
    with pytest.raises(daslice.DasliceError, match=r"the axes of over: was \['noise', 'width'\]"):
        sweep(over={"noise": [1]}, **keys)


def test_data_files_are_an_axis_and_labels_stay_text(tmp_path, client):
    (tmp_path / "model.py").write_text(
        "import daslice\n"
        "def build(data, mesh):\n"
        "    centre = float(open(data).read()) + float(open(mesh).read())\n"
        "    return daslice.Problem(lambda h: lambda x: -50 * (x[0] - centre) ** 2, [centre])\n"
    )
    labels = ["../../up", "=1+1 <script>$\\x$"]
    (tmp_path / "study.toml").write_text(
        'model = "model.py:build"\nsamplers = ["hit-and-run"]\nh = []\nh_ref = 0.0\nseeds = 1\n'
        f"draws = 100\n[over]\nmesh = ['m.txt']\n"
        f"data = {{'{labels[0]}' = 'a.txt', '{labels[1]}' = 'b.txt'}}\n"
    )
    for name, text in {"a.txt": "10", "b.txt": "20", "m.txt": "1"}.items():
        (tmp_path / name).write_text(text)
    out = tmp_path / "deep" / "out"
    cube = daslice.run(tmp_path / "study.toml", out, client=client)
    assert cube["data"].values.tolist() == labels
    np.testing.assert_allclose(cube["mean"].squeeze(), [11, 21], atol=0.2)
    assert [path.name for path in out.parent.iterdir()] == ["out"]
    page = (out / "study" / "report.html").read_text()
    assert "<script>" not in page
    assert html.escape(labels[1]) in page
    CliRunner().invoke(app, ["export", str(out / "study"), str(tmp_path / "cube.csv")])
    assert f"'{labels[1]}" in (tmp_path / "cube.csv").read_text()
    for name, words in {"a.txt": "the value of data = ../../up", "m.txt": "mesh = m.txt"}.items():
        (tmp_path / name).write_text("5")
        with pytest.raises(daslice.DasliceError, match=words):
            daslice.run(tmp_path / "study.toml", out, client=client)


def test_models_may_differ_in_their_named_parameters(sweep, tmp_path):
    def named(law, size):
        def at(h):
            return lambda p: 0.0

        return daslice.Problem(at, prior={"a": law(np.arange(size), 1)})

    cube = sweep(named, over={"size": [2, 3], "law": {"normal": stats.norm}}, h=[], figures=True)
    assert cube["mean"].sel(size=2, quantity="a[2]").isnull().all()
    assert abs(cube["mean"].sel(size=3, quantity="a[2]") - 2).max() < 0.4
    assert not [text for text in concerns(cube) if "a[2]" in text and "size = 2" in text]
    assert daslice.load_traces(tmp_path / "out/study", size=2)["a"].shape == (2, 200, 2)


def test_a_build_may_keep_its_argument_in_a_librarys_globals(sweep):
    def through_globals(centre):
        import os

        os.environ["CENTRE"] = str(centre)

        def log_likelihood(x):
            return -50 * (x[0] - float(os.environ["CENTRE"])) ** 2

        return daslice.Problem(lambda h: log_likelihood, [centre])

    cube = sweep(through_globals, over={"centre": [0, 5, 10]}, checkpoint_seconds=0.001, h=[])
    assert abs(cube["mean"] - cube["centre"]).max() < 0.1


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"over": {"nois": [1]}}, "'nois' is no argument .* Did you mean 'noise'"),
        ({"over": {"seed": [1]}}, "over.seed clashes"),
        ({"over": {"N_eff": [1]}}, "over.N_eff clashes"),
        ({"over": {"a/b": [1]}}, "name of an axis"),
        ({"over": {"noise": [1, -1]}}, r"(?s)at noise = -1: .*own_samplers.py.*must be positive"),
        ({"over": {"width": [1, 0]}}, "over.width: input should be greater than 0"),
        ({"over": {"noise": 1.0}}, "must be a list"),
        ({"over": {"noise": []}}, "has no values"),
        ({"over": {"noise": [[1, 2]]}}, "Give such values by label"),
        ({"over": {"noise": [float("nan")]}}, "a finite number or a text"),
        ({"over": {"noise": range(10**12)}}, "above the limit of 100,000"),
        ({"over": {"noise": range(1, 300), "dim": range(1, 300)}}, "above the limit"),
        ({"over": {"dim": [2, 1]}, "samplers": ["polar"]}, "at dim = 1: the polar sampler needs"),
        ({"over": {"noise": [1]}, "statistics": {"noise": top}}, "statistics.noise clashes"),
        ({"statistics": {"mean": top}}, "statistics.mean clashes"),
        ({"statistics": {"top": 3}}, "statistics.top must be a function"),
        (
            {
                "over": {"width": [1]},
                "samplers": ["a"],
                "methods": {"a": {"sampler": "polar", "width": 2.0}},
            },
            "fixes width, which is an axis",
        ),
    ],
)
def test_bad_input_is_refused_before_any_cluster_starts(keys, words, tmp_path):
    with pytest.raises(daslice.DasliceError, match=words):
        daslice.run(build, tmp_path / "out", scheduler=tmp_path / "absent.json", **KEYS | keys)
    assert not (tmp_path / "out").exists()


def test_a_statistic_joins_a_finished_study_without_sampling(sweep, tmp_path):
    cube, cells = sweep(), file_stamps(tmp_path / "out/study/cells")
    offline = {"scheduler": tmp_path / "absent.json", **KEYS}

    def second_seed_only(cell):
        return 1 / cell["chain"].item()

    statistics = {"average": lambda cell: cell["f"].mean(), "fragile": second_seed_only}
    with pytest.warns(daslice.DasliceWarning) as caught:
        daslice.run(build, tmp_path / "out", statistics=statistics, **offline)
    (text,) = [str(one.message) for one in caught if "fragile" in str(one.message)]
    assert "1 / cell" in text
    again = daslice.load(tmp_path / "out/study")
    np.testing.assert_allclose(again["average"], cube["mean"])
    np.testing.assert_array_equal(again["fragile"].isel(sampler=0, h=0), [np.nan, 1])
    changed = daslice.run(build, tmp_path / "out", statistics={"fragile": top}, **offline)
    assert (changed["fragile"] > 1).all()
    assert changed["average"].notnull().all()
    assert file_stamps(tmp_path / "out/study/cells") == cells
    assert sweep(draws=300)["average"].isnull().all()  # the old values are of other draws


def test_only_a_change_redraws(sweep, tmp_path, monkeypatch):
    from matplotlib.figure import Figure

    drawn = []

    def draw_all(cube, details):
        drawn.append(cube.sizes["seed"])
        return {"one": Figure((1, 1))}

    monkeypatch.setattr("daslice._publish.draw_all", draw_all)
    sweep(seeds=1, h=[])
    assert not (tmp_path / "out/study/figures").exists()
    for seeds in (1, 1, 2, 1):
        sweep(seeds=seeds, h=[], figures=True)
    assert drawn == [1, 2]
    (tmp_path / "out/study/figures/one.pdf").unlink()
    sweep(seeds=2, h=[], figures=True)
    assert drawn == [1, 2, 2]


def test_tune_follows_the_axes():
    from daslice._terminal import Terminal
    from own_samplers import METHODS

    keys = KEYS | {"samplers": ["elliptical", "mine", "whole"], "methods": METHODS}
    table = daslice.tune(build, steps=200, over={"noise": [0.05, 1.0]}, **keys)
    assert table["gain"].dims == ("noise", "sampler", "h")
    plain = table["exact_evals_per_step"].sel(h=0)
    assert plain.sel(sampler="mine").max() <= 1
    assert plain.sel(sampler="elliptical").diff("noise") < -1
    assert table["recommended_h"].isnull().values.tolist() == [[False, False, True]] * 2
    Terminal().prediction("study", table)
