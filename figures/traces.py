"""The first quantity along the chains."""

import xarray as xr
from matplotlib.figure import Figure

from daslice.figures.style import footnote, kind_title, literal, panels, sampler_title


def draw(cube: xr.Dataset, details: xr.Dataset) -> Figure | None:
    if "trace" not in details:
        return None
    figure, grid = panels(details.sizes["sampler"], details.sizes["kind"], 1.5, sharey=True)
    name = literal(_first_name(cube))
    for label, row in zip(details["sampler"].values, grid, strict=True):
        for kind, axes in zip(sorted(details["kind"].values, reverse=True), row, strict=True):
            part = details.sel(sampler=label, kind=kind)
            axes.set_visible(bool(part["h"].notnull()))
            axes.plot(part["trace_draw"], part["trace"].values.T, linewidth=0.5, alpha=0.8)
            axes.set(
                title=f"{sampler_title(label)}: {kind_title(part)}", xlabel="draw", ylabel=name
            )
    footnote(figure, "A colour a seed, thinned for display. Delayed: the most efficient level.")
    return figure


def _first_name(cube: xr.Dataset) -> str:
    return str(cube["quantity"].values[0]) if "quantity" in cube.dims else "f"
