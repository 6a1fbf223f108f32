"""The logistic regression's gain over shuffles, from what benchmarks/shuffles.py stored."""

import json
from collections.abc import Iterator
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from daslice.figures.style import BLUE, GREY, ORANGE, SETTINGS, encode, panels, sampler_title
from daslice.figures.tables import Table

RESULTS = Path(__file__).parent / "results" / "shuffles"
COSTS = json.loads((RESULTS / "costs.json").read_text())
MODELS = {"NumPy": "the paper's cost model (NumPy)", "compiled": "the compiled engine"}
CLAIMED_H = 0.75


def _seconds_a_step(cells: pd.DataFrame, model: str) -> pd.Series:
    if model == "NumPy":
        cost = {entry["h"]: entry["seconds"] for entry in COSTS["numpy_evaluation"]}
        return cells["exact"] * cost[0.0] + cells["approx"] * cells["h"].map(cost)

    def passes(steps: pd.DataFrame) -> pd.Series:
        return steps["exact"] + (1 - steps["h"]) * steps["approx"]

    # Steps were timed on one shuffle. The others differ by some passes over the rows, and the
    # plain samplers, which differ in little else, tell what a pass costs.
    timed = pd.DataFrame(COSTS["compiled_step"])
    plain = timed[timed["h"] == 0]
    a_pass = np.polyfit(plain["exact"], plain["seconds"], 1)[0]
    like = cells[["sampler", "h"]].merge(timed, how="left")
    return like["seconds"] + a_pass * (passes(cells) - passes(like))


def gains() -> pd.DataFrame:
    """A row for each cost model and delayed chain. `error` is relative, and that of n_eff."""
    cells = pd.read_csv(RESULTS / "chains.csv")
    both = pd.concat(
        cells.assign(model=model, cost=cells["tau"] * _seconds_a_step(cells, model))
        for model in MODELS
    )
    keys = ["model", "sampler", "shuffle"]
    pairs = both[both["h"] > 0].merge(both[both["h"] == 0], on=keys, suffixes=("", "_plain"))
    gain = pairs["cost_plain"] / pairs["cost"]
    error = np.hypot(pairs["tau_error"], pairs["tau_error_plain"])
    return pairs[[*keys, "h"]].assign(
        gain=gain, error=error, gains=gain * (1 - 2 * error) > 1, loses=gain * (1 + 2 * error) < 1
    )


def _spread(cells: pd.DataFrame) -> str:
    gain = cells["gain"]
    return f"{gain.median():.2f} ({gain.min():.2f} to {gain.max():.2f})"


def claims(sampler: str) -> Iterator[tuple[str, str, pd.Series]]:
    """For each cost model: its name, what was found, and which shuffles gain."""
    claimed = gains().query("sampler == @sampler and h == @CLAIMED_H")
    for model, cells in claimed.groupby("model", sort=False):
        counts = f"a gain on {cells['gains'].sum()} and a loss on {cells['loses'].sum()}"
        ours = f"{counts} of {len(cells)} shuffles; median {_spread(cells)}"
        yield str(model), ours, cells["gains"]


def table() -> Table:
    rows = []
    for (model, sampler), own in gains().groupby(["model", "sampler"], sort=False):
        levels = [f"{_spread(cells)}; {cells['gains'].sum()}" for _, cells in own.groupby("h")]
        rows.append([model, sampler, *levels, str(own.groupby("shuffle")["gains"].any().sum())])
    return Table(["Costs", "Sampler", *(f"h = {h}" for h in sorted(set(own["h"]))), "Any"], rows)


def verdict() -> str:
    claimed = gains().query("h == @CLAIMED_H")
    paying = claimed.query("model == 'NumPy'")["gains"]
    answer = (
        "is reproduced"
        if paying.all()
        else "depends on the shuffle"
        if paying.any()
        else "is not reproduced"
    )
    sentences = [f"**The paper's gain at h = {CLAIMED_H} {answer}.**"]
    for model, cells in claimed.groupby("model", sort=False):
        counts = cells.groupby("sampler")["gains"].sum().items()
        each = " and ".join(f"{sampler} gains on {count}" for sampler, count in counts)
        sentences.append(f"With {MODELS[str(model)]}, {each} of {cells['shuffle'].nunique()}.")
    return "\n".join(sentences) + "\n"


def notes() -> str:
    cells = pd.read_csv(RESULTS / "chains.csv")
    delayed = cells[cells["h"] > 0]
    ratio = delayed["tau_geyer"] / delayed["tau"]
    times = ", ".join(
        f"{1e6 * entry['seconds']:.0f} µs at h = {entry['h']:g}"
        for entry in COSTS["numpy_evaluation"]
    )
    return (
        f"- The standard error of a gain, from n_eff, is {gains()['error'].median():.1%} as a "
        f"median and at most {gains()['error'].max():.1%}.\n"
        f"- Over the {len(ratio)} delayed chains, Geyer's autocorrelation time of f is "
        f"{ratio.mean():.3f} ± {ratio.sem():.3f} times the one used, and scatters by "
        f"{ratio.std():.0%}.\n"
        f"- Costs are from {COSTS['processor']}, at a load average of {COSTS['load']}. "
        f"A NumPy evaluation takes {times}.\n"
    )


def draw() -> None:
    found = gains()
    with matplotlib.rc_context(SETTINGS):
        figure, grid = panels(2, 2, 2.0, sharex=True, sharey=True)
        by_panel = found.groupby(["sampler", "model"], sort=False)
        for (sampler, model), cells in by_panel:
            axes = grid[list(found["sampler"].unique()).index(sampler), list(MODELS).index(model)]
            curves = cells.pivot(index="h", columns="shuffle", values="gain")
            axes.axhline(1, color=GREY, linestyle="--", linewidth=0.8)
            axes.plot(curves, "o-", color=BLUE, alpha=0.45, linewidth=0.7)
            axes.plot(curves[0], "o-", color=ORANGE)
            axes.plot(curves.median(axis=1), color="black", linewidth=1.8)
            axes.set(title=f"{sampler_title(sampler)}, {MODELS[model]}", xticks=curves.index)
        for axes in grid[:, 0]:
            axes.set(ylabel="relative efficiency", ylim=(0, 1.05 * found["gain"].max()))
        for axes in grid[-1]:
            axes.set_xlabel("$h$")
        keys = {
            f"each of {found['shuffle'].nunique()} shuffles": Line2D(
                [], [], color=BLUE, alpha=0.45
            ),
            "shuffle 0, as in figure 4": Line2D([], [], color=ORANGE),
            "median": Line2D([], [], color="black", linewidth=1.8),
            "plain sampler": Line2D([], [], color=GREY, linestyle="--", linewidth=0.8),
        }
        figure.legend(keys.values(), keys, loc="outside upper center", ncols=4)
    (RESULTS / "spread.png").write_bytes(encode(figure, "png", dpi=130))
