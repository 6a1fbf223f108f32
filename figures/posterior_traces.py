"""An inference's parameters along its chains."""

import math

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from daslice.figures.draws import joined, unspaced, variables
from daslice.figures.scale import Scale
from daslice.figures.style import SETTINGS, footnote, panels, wrapped

_MOST_TRACES, _MOST_CHAINS, _POINTS = 12, 8, 500


def draw(result: xr.Dataset, estimates: xr.Dataset) -> Figure:
    series = joined(variables(result).values())
    n_eff = {unspaced(k): value for k, value in estimates["n_eff"].to_series().dropna().items()}
    slowest = set(sorted(series, key=lambda k: n_eff.get(unspaced(k), math.inf))[:_MOST_TRACES])
    labels = [label for label in series if label in slowest]
    draws = np.unique(np.linspace(0, result.sizes["draw"] - 1, _POINTS).astype(int))
    columns = min(len(labels), 2)
    with matplotlib.rc_context(SETTINGS):
        figure, grid = panels(-(-len(labels) // columns), columns, 1.15)
        for axes in grid.flat[len(labels) :]:
            axes.set_visible(False)
        for label, axes in zip(labels, grid.flat, strict=False):
            scale = Scale.of(series[label])
            places = scale.places(series[label][:_MOST_CHAINS, draws])
            axes.plot(draws, places.T, linewidth=0.5, alpha=0.8)
            scale.mark(axes.yaxis)
            axes.set(ylabel=f"{wrapped(label)}\n{scale.note}".strip(), ylim=(-0.03, 1.03))
        footnote(
            figure,
            "Against the draw, a colour a chain, thinned for display.",
            f"The first {_MOST_CHAINS} chains." * (result.sizes["chain"] > _MOST_CHAINS),
            f"The {len(labels)} of {len(series):,} parameters with the least n_eff."
            * (len(series) > len(labels)),
        )
    return figure
