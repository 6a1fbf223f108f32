"""Error against calls: a panel a posterior, and a line a method."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from records import BUDGETS, LABELS, Record, Runs

STYLES = {
    "infer": {"color": "#d7191c", "linewidth": 3, "markersize": 10, "zorder": 5},
    "adapt": {"color": "#e6a15c"},
    "nautilus": {"color": "#2c6fad"},
    "pocomc": {"color": "#3a9d8a"},
    "emcee": {"color": "#8e79b8"},
    "zeus": {"color": "#9aa0a6"},
    "pyvbmc": {"color": "#444444", "linestyle": (0, (2, 1.5))},
}
BASE = {"linewidth": 1.4, "markersize": 7, "marker": "o", "markeredgecolor": "white"}


def end_point(runs: list[Record]) -> np.ndarray:
    """The median calls and the median worst error."""
    rows = [(r["calls"], np.maximum(r["mean_error"], r["tail_error"])) for r in runs]
    return np.median(np.fmin(rows, [np.inf, 100]), axis=0)  # one that overflowed is off the axes


def median_curve(runs: list[Record]) -> np.ndarray:
    """Over seeds, between the median first and the median last number of calls."""
    curves = [np.log([(calls, error) for calls, _, error in run["curve"]]).T for run in runs]
    first, last = np.median([calls[[0, -1]] for calls, _ in curves], axis=0)
    grid = np.linspace(first, last, 12)
    return np.exp([grid, np.median([np.interp(grid, *curve) for curve in curves], axis=0)])


def panel(axes: Axes, row: dict[str, list[Record]]) -> None:
    for method, own_style in STYLES.items():
        if not (runs := [run for run in row.get(method, []) if run["curve"]]):
            continue
        if method == "infer":
            goals = (*(f"infer-in-{cap}" for cap in BUDGETS), "infer", "infer-10000")
            curve = np.transpose([end_point(row[goal]) for goal in goals if goal in row])
        else:
            curve = median_curve(runs)
        if 2 * sum(run["finished"] for run in runs) > len(runs):
            end = end_point(runs)
            if method != "infer":
                end[1] = np.exp(np.interp(np.log(end[0]), *np.log(curve)))
            axes.plot(*end, **BASE | {"zorder": 4} | own_style)
        axes.plot(*curve, **BASE | own_style | {"marker": ""})
    axes.set(xscale="log", yscale="log", xlim=(20, 1.3e6), ylim=(0.015, 6))
    axes.set_xticks([1e2, 1e3, 1e4, 1e5, 1e6], ["100", "1k", "10k", "100k", "1M"])
    axes.set_yticks([0.03, 0.1, 0.3, 1, 3], ["0.03", "0.1", "0.3", "1", "3"])
    axes.minorticks_off()
    axes.tick_params(length=0, labelcolor="#444444")
    axes.grid(color="#ececec")
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("#bbbbbb")


def draw(runs: Runs, path: Path) -> None:
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    grid = figure.subplots(2, 4, sharex=True, sharey=True).flat
    for axes, (title, row) in zip(grid, runs.items(), strict=False):
        panel(axes, row)
        axes.set_title(title.replace("(", "(d = "), loc="left", fontsize=11)
    shown = [method for method in STYLES if any(method in row for row in runs.values())]
    lines = [Line2D([], [], label=LABELS[method], **BASE | STYLES[method]) for method in shown]
    figure.legend(handles=lines, loc="outside upper center", ncols=len(lines), frameon=False)
    dots = "a dot marks 1,000 effective samples, or the method's own stop"
    figure.supxlabel(f"Calls of the log-density ({dots})", fontsize=11)
    figure.supylabel("Worst error of a mean or tail quantile, in posterior sd", fontsize=11)
    figure.savefig(path, dpi=140)
