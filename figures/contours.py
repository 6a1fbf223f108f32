"""The joint density of two parameters, whose places on the axes run from 0 to 1."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from daslice.figures.style import BLUE

_GRID, _DOTS = 80, 1500
_MASSES = (0.95, 0.68)


def draw_joint(axes: Any, x: NDArray[np.float64], y: NDArray[np.float64]) -> None:
    points = np.array([x, y])
    inside = points[:, ((points >= 0) & (points <= 1)).all(axis=0)]
    dots = inside[:, :: max(1, inside.shape[1] // _DOTS)]
    axes.plot(*dots, ".", color=BLUE, markersize=1.5, alpha=0.35, mew=0, rasterized=True, zorder=0)
    axes.set_ylim(-0.02, 1.02)
    # Contours around a few values would invent a density between them.
    if min(len(np.unique(values)) for values in dots) < 30:
        axes.lines[0].set(markersize=3)
        return
    density = _density(inside)
    heights = np.zeros(len(x))  # draws beyond the axes count as outside every contour
    heights[: inside.shape[1]] = ndimage.map_coordinates(
        density, inside * _GRID - 0.5, order=1, mode="nearest"
    )
    levels = np.maximum(np.quantile(heights, 1 - np.array(_MASSES)), heights[heights > 0].min())
    if levels[0] < levels[1] < density.max():
        centres = (np.arange(_GRID) + 0.5) / _GRID
        surface = (centres, centres, density.T)
        axes.contourf(*surface, [*levels, density.max()], colors=["#c4deed", "#6fafd3"])
        axes.contour(*surface, levels, colors=BLUE, linewidths=0.7)


def _density(points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Smoothed along the draws' own correlation, so that a thin ridge stays thin."""
    counts = np.histogram2d(points[0], points[1], _GRID, [(0, 1), (0, 1)])[0]
    distinct = len(np.unique(points[0]))  # a repeated draw tells nothing new
    widths = [_peak_width(counts.sum(axis=other)) for other in (1, 0)]
    variances, directions = np.linalg.eigh(np.corrcoef(points) * np.outer(widths, widths))
    variances = variances * distinct ** (-1 / 3) + 0.3
    offsets = np.moveaxis(np.mgrid[-20:21, -20:21], 0, -1) @ directions
    kernel = np.exp(-0.5 * (offsets**2 / variances).sum(axis=-1))
    # Dividing by the kernel's share within the axes keeps the density up at a bound.
    smooth, share = (signal.fftconvolve(a, kernel, "same") for a in (counts, np.ones_like(counts)))
    return smooth / share


def _peak_width(counts: NDArray[np.float64]) -> float:
    """In bins: a normal's sd, but not the distance between two modes or the reach of a tail."""
    return float((np.cumsum(np.sort(counts)[::-1]) < 0.68 * counts.sum()).sum() + 1) / 2
