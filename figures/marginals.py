"""Histograms of the first quantities and coordinates. All chains should show the same ones."""

import xarray as xr
from matplotlib.figure import Figure

from daslice.figures.style import KIND_COLOURS, kind_title, literal, panels, sampler_title


def draw(cube: xr.Dataset, details: xr.Dataset) -> Figure | None:
    if "density" not in details:
        return None
    figure, grid = panels(details.sizes["sampler"], details.sizes["variable"], 1.5, sharex="col")
    for label, row in zip(details["sampler"].values, grid, strict=True):
        for name, axes in zip(details["variable"].values, row, strict=True):
            for kind in details["h"].sel(sampler=label).dropna("kind")["kind"].values:
                part = details.sel(sampler=label, kind=kind, variable=name)
                colour, title = KIND_COLOURS[kind], kind_title(part)
                axes.stairs(part["density"].values, part["edges"].values, color=colour, label=title)
            axes.set(xlabel=literal(name), yticks=[])
        row[0].set_ylabel(sampler_title(label), fontweight="bold")
        row[-1].legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure
