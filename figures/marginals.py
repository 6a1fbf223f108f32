"""Histograms of the first quantities and coordinates. All chains should show the same ones."""

import xarray as xr
from matplotlib.figure import Figure

from daslice.figures.style import KIND_COLOURS, kind_title, panels, sampler_title, wrapped

_COLUMNS = 3


def draw(cube: xr.Dataset, details: xr.Dataset) -> Figure | None:
    if "density" not in details:
        return None
    count, samplers = details.sizes["variable"], details.sizes["sampler"]
    columns = count if count <= _COLUMNS + 1 else _COLUMNS
    figure, grid = panels(samplers * -(-count // columns), columns, 1.5)
    blocks = grid.reshape(samplers, -1)
    for label, block in zip(details["sampler"].values, blocks, strict=True):
        for name, axes, above in zip(details["variable"].values, block, blocks[0], strict=False):
            for kind in details["h"].sel(sampler=label).dropna("kind")["kind"].values:
                part = details.sel(sampler=label, kind=kind, variable=name)
                colour, title = KIND_COLOURS[kind], kind_title(part)
                axes.stairs(part["density"].values, part["edges"].values, color=colour, label=title)
            axes.set_title(wrapped(name, 28))  # below, it would run into the axis's offset
            axes.locator_params(nbins=4, min_n_ticks=3)
            if axes is not above:
                axes.sharex(above)
        for axes in block[count:]:
            axes.set_visible(False)
        for axes in block[::columns]:
            axes.set_ylabel(f"{sampler_title(label)}\ndensity")
        block[columns - 1].legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure
