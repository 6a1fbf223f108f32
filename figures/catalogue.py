"""Which figures a study gets. A figure is left out while its data are not yet there."""

from collections.abc import Callable

import matplotlib
import xarray as xr
from matplotlib.figure import Figure

from daslice.figures import (
    autocorrelations,
    beyond,
    bimodal,
    efficiency,
    marginals,
    traces,
    transition,
)
from daslice.figures.style import SETTINGS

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
        for drawings in (_BY_MODEL.get(cube.attrs["model"], {}), _FOR_ANY_MODEL):
            figures: dict[str, Figure] = {}
            for name, draw in drawings.items():
                figures |= _pages(name, draw(cube, details))
            if figures:
                return figures
    return {}


def _pages(name: str, drawn: Figure | list[Figure] | None) -> dict[str, Figure]:
    pages = [drawn] if isinstance(drawn, Figure) else drawn or []
    return {f"{name}_{k + 1}" if k else name: page for k, page in enumerate(pages)}
