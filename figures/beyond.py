"""What adaptation, multilevel sampling and control variates gain, in one figure."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from daslice.figures.style import BLUE, GREY, ORANGE, data_note, footnote, literal, panels


def draw(summary: xr.Dataset, details: xr.Dataset) -> Figure | None:
    figure, grid = panels(2, 2, 2.5)
    part, sampler, delayed = (summary[key].values for key in ("part", "sampler", "delayed"))
    many_seeds = np.char.endswith(part.astype(str), "-seeds")
    hard = ~many_seeds & ~np.isin(part, ["logistic", "inverse"])
    adapted = sampler != summary["baseline"].values
    logistic = (part == "logistic") & (delayed | (sampler == "adaptive"))
    inverse = (part == "inverse") & (delayed | (sampler == "adaptive"))
    rate = r"$n_{\rm eff}$ a second"
    _dots(grid[0, 0], summary.isel(row=logistic), "state_gain", "(a) Logistic regression")
    grid[0, 0].set_xlabel(f"worst coordinate's {rate}\nover plain hit-and-run")
    _dots(grid[0, 1], summary.isel(row=inverse), "gain", "(b) Inverse problem")
    grid[0, 1].set_xlabel(f"{rate} of $f$\nover plain elliptical")
    _dots(
        grid[1, 0],
        summary.isel(row=many_seeds & delayed),
        "squared_error_gain",
        "(c) Control variates",
    )
    grid[1, 0].set_xlabel("1 / squared error at equal time\nover adaptive without approximation")
    _dots(grid[1, 1], summary.isel(row=hard & adapted), "gain", "(d) Hard targets")
    grid[1, 1].set_xlabel(f"{rate} of $f$\nover plain hit-and-run")
    keys = {
        "kept draws": Line2D([], [], color=BLUE, marker="o", linestyle="", markersize=5),
        "with burn-in": Line2D([], [], color=ORANGE, marker="D", linestyle="", markersize=4),
    }
    figure.legend(keys.values(), keys, loc="outside upper center", ncols=2)
    footnote(figure, "DA: with delayed acceptance.", data_note(summary))
    return figure


def _dots(axes: Any, rows: xr.Dataset, measure: str, title: str) -> None:
    several_parts = len(set(rows["part"].values)) > 1
    labels = [
        (f"{part.removesuffix('-40-seeds')}: " if several_parts else "")
        + sampler
        + ", DA" * bool(da)
        for part, sampler, da in zip(
            *(rows[key].values for key in ("part", "sampler", "delayed")), strict=True
        )
    ]
    places, gains = np.arange(len(labels)), rows[measure].values
    axes.axvline(1, color=GREY, linestyle="--", linewidth=0.8)
    axes.hlines(places, 1, gains, color=BLUE, alpha=0.35)
    axes.plot(gains, places, "o", color=BLUE, markersize=5)
    axes.plot(rows[f"{measure}_with_burn_in"], places, "D", color=ORANGE, markersize=3)
    for place, gain in zip(places, gains, strict=True):
        text = f"{gain:.0f}×" if gain >= 10 else f"{gain:.2g}×"
        axes.annotate(
            text, (gain, place), (0, 4), textcoords="offset points", ha="center", size=6.5
        )
    axes.set(xscale="log", title=title, ylim=(max(len(labels), 1) - 0.5, -0.8))
    axes.margins(x=0.12)
    axes.set_yticks(places, list(map(literal, labels)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
