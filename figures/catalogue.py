"""Which figures a study gets. A figure is left out while its data are not yet there."""

from collections.abc import Callable

import matplotlib
import xarray as xr
from matplotlib.figure import Figure

from daslice.figures import (
    along_axis,
    autocorrelations,
    beyond,
    bimodal,
    efficiency,
    marginals,
    traces,
    transition,
)
from daslice.figures.style import SETTINGS, footnote
from daslice.workflows.results.axes import at_point, axes_of, first_point

Drawing = Callable[[xr.Dataset, xr.Dataset], Figure | list[Figure] | None]

_BY_MODEL: dict[str, dict[str, Drawing]] = {
    "daslice.study.problems.bimodal:build": {
        "figure1_transition": transition.draw,
        "figure2_bimodal": bimodal.draw,
    },
    "daslice.study.problems.inverse:build": {"figure3_inverse": efficiency.draw},
    "daslice.study.problems.logistic:build": {"figure4_logistic": efficiency.draw},
    "comparisons": {"beyond": beyond.draw},
}
_FOR_ANY_MODEL: dict[str, Drawing] = {
    "efficiency": efficiency.draw,
    "traces": traces.draw,
    "autocorrelations": autocorrelations.draw,
    "marginals": marginals.draw,
}


def draw_all(cube: xr.Dataset, details: xr.Dataset) -> dict[str, Figure]:
    with matplotlib.rc_context(SETTINGS):
        if not axes_of(cube):
            own = _drawn(_BY_MODEL.get(cube.attrs["model"], {}), cube, details)
            return own or _drawn(_FOR_ANY_MODEL, cube, details)
        figures: dict[str, Figure] = {}
        for axis in axes_of(cube):
            figures |= _pages(f"efficiency_by_{axis}", along_axis.draw(cube, axis))
        first = at_point(cube, first_point(cube))
        for name, figure in _drawn(_FOR_ANY_MODEL, first, details).items():
            footnote(figure, f"At {first.attrs['point']}.")
            figures[name] = figure
        return figures


def _drawn(
    drawings: dict[str, Drawing], cube: xr.Dataset, details: xr.Dataset
) -> dict[str, Figure]:
    figures: dict[str, Figure] = {}
    for name, draw in drawings.items():
        figures |= _pages(name, draw(cube, details))
    return figures


def _pages(name: str, drawn: Figure | list[Figure] | None) -> dict[str, Figure]:
    pages = [drawn] if isinstance(drawn, Figure) else drawn or []
    return {f"{name}_{k + 1}" if k else name: page for k, page in enumerate(pages)}
