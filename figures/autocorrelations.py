"""How fast the first quantity forgets."""

import xarray as xr
from matplotlib.figure import Figure

from daslice.figures.style import KIND_COLOURS, footnote, kind_title, panels, sampler_title
from daslice.figures.tables import first_quantity

_COLUMNS = 3


def draw(cube: xr.Dataset, details: xr.Dataset) -> Figure | None:
    if "autocorrelation" not in details:
        return None
    count = details.sizes["sampler"]
    figure, grid = panels(-(-count // _COLUMNS), min(count, _COLUMNS), 1.7, sharey=True)
    for axes in grid.flat[count:]:
        axes.set_visible(False)
    for label, axes in zip(details["sampler"].values, grid.flat, strict=False):
        for kind in details["h"].sel(sampler=label).dropna("kind")["kind"].values:
            part = details.sel(sampler=label, kind=kind)
            colour = KIND_COLOURS[kind]
            axes.plot(part["lag"], part["autocorrelation"], color=colour, label=kind_title(part))
        axes.axhline(0, color="black", linewidth=0.5)
        axes.set(title=sampler_title(label), xlabel="lag", ylabel="autocorrelation")
        axes.legend()
    footnote(figure, f"Of {first_quantity(cube)}.")
    return figure
