"""Each quantity along the chains, on as many pages as that takes."""

import itertools

import xarray as xr
from matplotlib.figure import Figure

from daslice.figures.style import footnote, kind_title, panels, sampler_title, wrapped
from daslice.figures.tables import first_quantity

_ROWS_A_PAGE = 8


def draw(cube: xr.Dataset, details: xr.Dataset) -> list[Figure]:
    if "trace" not in details:
        return []
    if "quantity" not in details.dims:  # the only one, or all that an older store has
        details = details.assign(
            trace=details["trace"].expand_dims(quantity=[first_quantity(cube)])
        )
    shown, count = details.sizes["quantity"], cube.sizes.get("quantity", 1)
    note = f"The first {shown} of {count:,} quantities." * (shown < count)
    rows = list(itertools.product(details["sampler"].values, details["quantity"].values))
    return [
        _page(details, rows[start : start + _ROWS_A_PAGE], note)
        for start in range(0, len(rows), _ROWS_A_PAGE)
    ]


def _page(details: xr.Dataset, rows: list[tuple[str, str]], note: str) -> Figure:
    figure, grid = panels(len(rows), details.sizes["kind"], 1.25, sharey="row")
    for (label, name), row in zip(rows, grid, strict=True):
        own = details.sel(sampler=label, quantity=name)
        kinds = sorted(own["h"].dropna("kind")["kind"].values, reverse=True)
        for kind, axes in zip(kinds, row, strict=False):
            part = own.sel(kind=kind)
            axes.plot(part["trace_draw"], part["trace"].values.T, linewidth=0.5, alpha=0.8)
            axes.set_title(f"{sampler_title(label)}: {kind_title(part)}")
        for axes in row[len(kinds) :]:
            axes.set_visible(False)
        row[0].set_ylabel(wrapped(name))
    for axes in grid[-1]:
        axes.set_xlabel("draw")
    footnote(
        figure, "A colour a seed, thinned for display. Delayed: the most efficient level.", note
    )
    return figure
