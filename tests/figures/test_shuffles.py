"""The estimator and the costs behind the verdict on the logistic gain."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import daslice

ROOT = Path(__file__).parents[2]


@pytest.fixture
def script(monkeypatch):
    for folder in ("benchmarks", "docs"):
        monkeypatch.syspath_prepend(ROOT / folder)
    return importlib.import_module


def test_jumps_give_the_autocorrelation_time_of_a_linear_chain(script):
    generator, memory = np.random.default_rng(0), np.array([0.98, 0.5])
    noise = generator.standard_normal((2, 100_000))
    z = [lfilter([(1 - r**2) ** 0.5], [1, -r], e) for r, e in zip(memory, noise, strict=True)]
    mixing, slope = np.array([[2.0, 1.0], [0.0, 3.0]]), np.array([1.0, -0.5])
    weights = (slope @ mixing) ** 2
    truth = weights @ ((1 + memory) / (1 - memory)) / weights.sum()
    x = (mixing @ z).T[None]
    tau, error = script("shuffles").autocorrelation_time(x, mixing @ mixing.T, slope)
    assert error < 0.01
    assert tau == pytest.approx(truth, rel=4 * error)


def test_the_first_shuffle_agrees_with_the_paper_scale_run():
    cube = daslice.load(ROOT / "docs" / "results" / "logistic").sel(seed=0)
    cells = pd.read_csv(ROOT / "docs" / "results" / "shuffles" / "chains.csv").query("shuffle == 0")
    assert len(cells) == 8
    for cell in cells.itertuples():
        long = cube.sel(sampler=cell.sampler, h=cell.h)
        error = np.hypot(cell.tau_error, long["n_eff_error"].item())
        assert cell.tau == pytest.approx((long["draws"] / long["n_eff"]).item(), rel=4 * error)


def test_a_gain_is_the_ratio_of_costs_an_effective_draw(script, monkeypatch):
    spread = script("shuffle_spread")
    cells = pd.DataFrame(
        [(0, "polar", 0.0, 18, 0, 10, 0.01), (0, "polar", 0.75, 2, 16, 20, 0.01)],
        columns=["shuffle", "sampler", "h", "exact", "approx", "tau", "tau_error"],
    )
    steps = [("hit-and-run", 0.0, 7, 5, 0), ("polar", 0.0, 20, 18, 0), ("polar", 0.75, 13, 3, 20)]
    columns = ("sampler", "h", "seconds", "exact", "approx")
    costs = {
        "numpy_evaluation": [{"h": 0.0, "seconds": 4}, {"h": 0.75, "seconds": 1}],
        "compiled_step": [dict(zip(columns, step, strict=True)) for step in steps],
    }
    monkeypatch.setattr(spread, "COSTS", costs)
    monkeypatch.setattr(pd, "read_csv", lambda path: cells)
    found = spread.gains()
    assert found["gain"].tolist() == pytest.approx([72 / 24 / 2, 20 / 11 / 2])
    assert (found["gains"].tolist(), found["loses"].tolist()) == ([True, False], [False, True])
