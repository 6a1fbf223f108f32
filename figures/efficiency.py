"""Figures 3 and 4, and any study's: cost, n_eff and relative efficiency against h."""

import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from daslice.figures.style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    data_note,
    footnote,
    log_y,
    panels,
    sampler_title,
)
from daslice.figures.tables import WHY_COSTS_DIFFER, in_paper_costs, pooled_gain, relative_error

MOST_ROWS = 12


class _Pen(NamedTuple):
    """How a curve looks. That of a corrected sampler is dotted and hollow."""

    colour: str = BLUE
    marker: str = "o"
    is_corrected: bool = False
    plain: str = GREY  # the colour of the plain sampler's line

    def style(self) -> dict[str, Any]:
        hollow = {"linestyle": ":", "markerfacecolor": "white"} if self.is_corrected else {}
        return {"color": self.colour, "marker": self.marker, **hollow}


def draw(cube: xr.Dataset, details: xr.Dataset) -> Figure | None:
    if not cube["done"].any() or cube.sizes["h"] < 2:
        return None
    of_what = f"f is {cube['quantity'].values[0]}." if "quantity" in cube.dims else ""
    cube = cube.isel(quantity=0, missing_dims="ignore")
    row_of, paper = _rows(cube), in_paper_costs(cube)
    labels = list(dict.fromkeys(row_of.values()))[:MOST_ROWS]
    figure, grid = panels(len(labels), 4, 1.75, sharex=True)
    for label, row in row_of.items():
        if row in labels:
            _draw_sampler(grid[labels.index(row)], cube, paper, label, is_corrected=label != row)
    for label, (time, *others) in zip(labels, grid, strict=True):
        time.set_ylabel(f"{sampler_title(label)}", fontweight="bold")
        if paper is not None:  # the two kinds of time lie far apart
            log_y(time)
        for axes in others if paper is not None else [time, *others]:
            axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    clock = "CPU" if cube.attrs["clock"] == "cpu" else "Wall"
    titles = f"{clock} time (s)", "Evaluations a step", r"$n_{\rm eff}$ of one chain"
    for axes, title in zip(grid[0], (*titles, "Relative efficiency"), strict=True):
        axes.set_title(title)
    for axes in grid[-1]:
        _level_axis(axes, cube["h"].drop_sel(h=cube.attrs["h_ref"]).values)
    _legend(figure, paper is not None, any(label != row for label, row in row_of.items()))
    seeds = int(cube["done"].sum("seed").max())
    footnote(
        figure,
        f"{float(cube['draws'].max()):,.0f} draws a chain; {cube.attrs['engine']} engine.",
        f"Bands: range over {seeds} seeds."
        if seeds > 1
        else "One seed; bands: ± 2 standard errors.",
        of_what,
        "" if paper is None else WHY_COSTS_DIFFER,
        data_note(cube),
        unfinished_note(cube),
    )
    return figure


def unfinished_note(cube: xr.Dataset) -> str:
    return "" if cube["done"].all() else f"Unfinished: {int((~cube['done']).sum())} cells."


def _rows(cube: xr.Dataset) -> dict[str, str]:
    """Each sampler's row. One that is its baseline with a correction is shown beside that."""
    methods, rows = json.loads(cube.attrs["methods"]), {}
    for label, baseline in zip(cube["sampler"].values, cube["baseline"].values, strict=True):
        is_corrected = methods[label] == methods[baseline] | {"adapt": "correction"}
        rows[label] = baseline if is_corrected else label
    return rows


def _draw_sampler(
    row: Any, cube: xr.Dataset, paper: xr.Dataset | None, label: str, is_corrected: bool
) -> None:
    time, evaluations, n_eff, gain = row
    own, h_ref, draws = cube.sel(sampler=label), cube.attrs["h_ref"], float(cube["draws"].max())
    per_step, error = own.drop_vars("done") / own["draws"], relative_error(cube).sel(sampler=label)
    pen = _Pen(is_corrected=is_corrected)
    _series(time, per_step[f"{cube.attrs['clock']}_time"] * draws, h_ref, pen)
    _series(evaluations, per_step["exact_evals"], h_ref, pen)
    cheap = per_step["approx_evals"].drop_sel(h=h_ref)
    _series(evaluations, cheap, h_ref, pen._replace(colour=ORANGE))
    _series(n_eff, per_step["n_eff"] * draws, h_ref, pen, own["n_eff_error"])
    _series(gain, own["relative_efficiency"], h_ref, pen, error, pooled_gain(own))
    if paper is not None:
        modelled, pen = paper.sel(sampler=label), _Pen(GREEN, "s", is_corrected, plain=GREEN)
        _series(time, per_step["paper_time"] * draws, h_ref, pen)
        gains = modelled["relative_efficiency"].drop_sel(h=h_ref)
        _series(gain, gains, h_ref, pen, error, pooled_gain(modelled))


def _legend(figure: Figure, has_paper_costs: bool, has_corrected: bool) -> None:
    measured = "delayed acceptance, as measured" if has_paper_costs else "delayed acceptance"
    keys = {f"{measured} (evaluations: exact)": _Pen().style()}
    if has_paper_costs:
        keys["delayed acceptance, in the paper's cost model"] = _Pen(GREEN, "s").style()
    keys["evaluations of the approximation"] = _Pen(ORANGE).style()
    keys["plain sampler"] = {"color": GREY, "linestyle": "--"}
    if has_paper_costs:
        keys["plain sampler, in the paper's cost model"] = {"color": GREEN, "linestyle": "--"}
    if has_corrected:
        keys['with adapt = "correction"'] = _Pen(GREY, is_corrected=True).style()
    lines = [Line2D([], [], **style) for style in keys.values()]
    figure.legend(lines, keys, loc="outside upper center", ncols=3 if len(keys) == 3 else 2)


def _series(
    axes: Any,
    values: xr.DataArray,
    h_ref: float,
    pen: _Pen,
    error: xr.DataArray | None = None,
    middle: xr.DataArray | None = None,
) -> None:
    middle = values.mean("seed") if middle is None else middle
    low, high = values.min("seed"), values.max("seed")
    if error is not None and values.count("seed").max() == 1:
        spread = np.exp(2 * error.mean("seed"))
        low, high = middle / spread, middle * spread
    if h_ref in values["h"] and middle.sel(h=h_ref).notnull() and not pen.is_corrected:
        axes.axhline(middle.sel(h=h_ref).item(), color=pen.plain, linestyle="--")
        band = (low.sel(h=h_ref).item(), high.sel(h=h_ref).item())
        axes.axhspan(*band, color=pen.plain, alpha=0.15, linewidth=0)
    middle, low, high = (part.drop_sel(h=h_ref, errors="ignore") for part in (middle, low, high))
    axes.fill_between(middle["h"], low, high, color=pen.colour, alpha=0.22, linewidth=0)
    axes.plot(middle["h"], middle, **pen.style())
    if middle.size == 1:
        axes.vlines(middle["h"], low, high, color=pen.colour, alpha=0.22, linewidth=6)


def _level_axis(axes: Any, levels: Any) -> None:
    axes.set_xlabel("$h$")
    if len(levels) == 1:
        axes.set_xticks(levels, [f"{levels[0]:g}"])
    if levels.min() <= 0 or len(levels) < 2:
        return
    evenly_spaced = len(levels) > 2 and np.diff(levels).max() < 1.5 * np.diff(levels).min()
    if levels.max() > 8 * levels.min() and not evenly_spaced:
        powers_of_two = (np.log2(levels) % 1 == 0).all()
        axes.set_xscale("log", base=2 if powers_of_two else 10)
        if powers_of_two:
            axes.set_xticks(levels[:: -(-len(levels) // 5)])
        axes.tick_params(which="minor", labelbottom=False)
