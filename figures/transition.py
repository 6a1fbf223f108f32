"""Figure 1: one stored transition of slice sampling, and one with delayed acceptance."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from daslice.figures.opening import curve, opening
from daslice.figures.style import BLUE, GREEN, ORANGE, RED, footnote, panels


def draw(cube: xr.Dataset, details: xr.Dataset) -> Figure | None:
    plain, delayed = opening(details, "ideal", "plain"), opening(details, "ideal", "delayed")
    if plain is None or delayed is None:
        return None
    figure, (axes,) = panels(1, 3, 1.9, sharex=True)
    log_ratio = delayed["log_exact"] - delayed["log_cheap"]
    first = _legible_step(plain, plain["log_exact"] - plain["cheap_depth"].shift(step=-1))
    second = _legible_step(delayed, log_ratio - delayed["ratio_depth"].shift(step=-1))
    _panel(axes[0], plain, plain["log_exact"], "cheap_depth", first, "black", r"\varrho", "t")
    cheap = r"\varrho_{\rm app}"
    _panel(axes[1], delayed, delayed["log_cheap"], "cheap_depth", second, RED, cheap, "s")
    _panel(axes[2], delayed, log_ratio, "ratio_depth", second, ORANGE, r"\hat\varrho", "t")
    axes[0].set_title("(a) Slice sampling")
    axes[1].set_title("(b) Delayed: draw $y$ from the cheap slice")
    axes[2].set_title(r"(c) Delayed: test $y$ on $\hat\varrho = \varrho/\varrho_{\rm app}$")
    footnote(figure, f"Burn-in steps {first + 2} (a) and {second + 2} (b, c) of the stored chains.")
    return figure


def _legible_step(steps: xr.Dataset, log_level: xr.DataArray) -> int:
    """The first transition that crosses to the other mode from a slice that has two pieces."""
    x, y = steps["x"], steps["x"].shift(step=-1)
    clear = (
        (x * y < 0)
        & (abs(x) < 1.6)
        & (log_level > 0.2)
        & (steps["ratio_depth"].shift(step=-1) > 0.15)
    )
    return int(clear.values.argmax())


def _panel(
    axes: Any,
    steps: xr.Dataset,
    log_density: xr.DataArray,
    depth: str,
    step: int,
    colour: str,
    symbol: str,
    letter: str,
) -> None:
    grid, density = curve(steps, log_density)
    x, y = steps["x"].values[step : step + 2]
    height = float(np.exp(log_density[step]))
    level = height * float(np.exp(-steps[depth][step + 1]))
    axes.plot(grid, density, color=colour, label=f"${symbol}$")
    axes.axhline(level, color="grey", linestyle=":", linewidth=0.8)
    axes.annotate(f"${letter}$", (-2.95, level), va="bottom")
    axes.vlines(x, 0, height, color=BLUE, linewidth=0.8, linestyle="--")
    axes.plot(x, level, "+", color=BLUE, markersize=5)
    inside = np.where((density > level) & (abs(grid) < 3), 0.0, np.nan)
    on_axis = {"clip_on": False, "zorder": 3}
    slice_name = f"$G_{{{letter},{symbol}}}$"
    axes.plot(
        grid, inside, color=colour, lw=3.5, solid_capstyle="butt", label=slice_name, **on_axis
    )
    axes.plot(x, 0, "o", color=BLUE, markersize=6, label="$x$", **on_axis)
    axes.plot(y, 0, "D", color=GREEN, markersize=5.5, label="$y$", **on_axis)
    top = 1.3 * density[abs(grid) < 1.8].max()
    axes.set(xlim=(-3, 3), ylim=(0, top), xlabel="$x$")
    axes.legend(ncols=2, loc="upper center", handlelength=1.2, columnspacing=1.0, borderaxespad=0)
