"""Efficiency against one of a study's own axes."""

from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from daslice.figures.efficiency import MOST_ROWS, unfinished_note
from daslice.figures.style import (
    GREY,
    data_note,
    footnote,
    literal,
    log_y,
    panels,
    sampler_title,
    wrapped,
)
from daslice.figures.tables import first_quantity, pooled_gain, show_h
from daslice.workflows.results.axes import axes_of

_MOST_TICKS = 8


def draw(cube: xr.Dataset, axis: str) -> Figure | None:
    if not cube["done"].any():
        return None
    others, quantity = [name for name in axes_of(cube) if name != axis], first_quantity(cube)
    cube = cube.isel(quantity=0, missing_dims="ignore").isel(sampler=slice(MOST_ROWS))
    n_eff, clock = cube["n_eff"].sum("seed", min_count=1), cube.attrs["clock"]
    measures = {
        rf"$n_{{\rm eff}}$ a {'CPU ' if clock == 'cpu' else ''}second": (
            n_eff / cube[f"{clock}_time"].sum("seed")
        ),
        r"$n_{\rm eff}$ an exact evaluation": n_eff / cube["exact_evals"].sum("seed"),
        "Relative efficiency": pooled_gain(cube),
    }
    figure, grid = panels(cube.sizes["sampler"], len(measures), 1.5, sharex=True, sharey="col")
    places, styles = _places(cube[axis].values), _styles(cube)
    for (title, values), column in zip(measures.items(), grid.T, strict=True):
        logs = xr.apply_ufunc(np.log, values.where(np.isfinite(values) & (values > 0)))
        means = xr.apply_ufunc(np.exp, logs.mean(others) if others else logs)
        for label, axes in zip(cube["sampler"].values, column, strict=True):
            for h, style in styles.items():
                axes.plot(places, means.sel(sampler=label, h=h), **style)
        if means.max() > 10 * means.min():
            log_y(column[0])
        else:
            column[0].set_ylim(0, None)
        column[0].set_title(title)
        _label_axis(column[-1], axis, cube[axis].values, places)
    for label, row in zip(cube["sampler"].values, grid, strict=True):
        row[0].set_ylabel(sampler_title(label), fontweight="bold")
    lines = grid[0, 0].lines
    figure.legend(handles=lines, loc="outside upper center", ncols=min(len(lines), 6))
    footnote(
        figure,
        f"Of {quantity}, over all seeds' chains.",
        f"Geometric means over {', '.join(others)}." if others else "",
        data_note(cube),
        unfinished_note(cube),
    )
    return figure


def _styles(cube: xr.Dataset) -> dict[float, dict[str, Any]]:
    """By level, the plain sampler first."""
    h_ref = cube.attrs["h_ref"]
    levels = [h for h in cube["h"].values.tolist() if h != h_ref]
    colours = matplotlib.colormaps["viridis"](np.linspace(0.25, 0.85, len(levels)))
    styles = {h_ref: {"color": GREY, "linestyle": "--", "marker": "s", "label": "plain"}}
    for h, colour in zip(levels, colours, strict=True):
        styles[h] = {"color": colour, "marker": "o", "label": f"h = {show_h(h, cube)}"}
    return styles


def _places(labels: Any) -> Any:
    return labels if labels.dtype.kind in "if" else np.arange(len(labels))


def _label_axis(axes: Any, axis: str, labels: Any, places: Any) -> None:
    axes.set_xlabel(literal(axis))
    is_numeric = labels.dtype.kind in "if"
    if is_numeric and places.min() > 0 and places.max() >= 8 * places.min():
        axes.set_xscale("log")
        axes.set_xticks([], minor=True)
    if not is_numeric:
        shown = slice(None, None, -(-len(labels) // _MOST_TICKS))
        texts = [wrapped(label, 12) for label in labels[shown]]
        slanted = {"rotation": 35, "ha": "right"} if len(texts) > 3 else {}
        axes.set_xticks(places[shown], texts, **slanted)
        axes.margins(x=0.1)
    elif len(labels) <= _MOST_TICKS // 2 + 1:
        axes.set_xticks(places, [f"{label:g}" for label in labels])
