"""The membrane: the true field, the posterior's mean and sd, and the error against the cost."""

from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from numpy.typing import ArrayLike

from daslice.figures.style import BLUE, FULL_WIDTH, GREY, ORANGE, SETTINGS

_SQUARES = 8


def draw(result: xr.Dataset, truth: ArrayLike, reference: Mapping[str, ArrayLike]) -> Figure:
    """`result` is from `infer`, and `reference` holds the posterior's "mean" and "sd"."""
    draws = result["x"].transpose("chain", "draw", ...).to_numpy()
    mean, sd = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
    signed = CenteredNorm(halfrange=max(np.abs(mean).max(), np.abs(np.asarray(truth)).max()))
    with matplotlib.rc_context(SETTINGS):
        figure = Figure(figsize=(FULL_WIDTH, 4.5), layout="constrained")
        above, below = np.ravel(figure.subfigures(2, 1, squeeze=False))
        fields = [
            ("True m = log θ", truth, "RdBu_r", signed),
            ("Posterior mean", mean, "RdBu_r", signed),
            ("Posterior sd", sd, "viridis", Normalize(0)),
        ]
        for axes, (title, field, colours, norm) in zip(above.subplots(1, 3), fields, strict=True):
            squares = np.reshape(field, (_SQUARES, _SQUARES))
            image = axes.imshow(squares, colours, norm, origin="lower", extent=(0, 1, 0, 1))
            axes.set(title=title, xticks=[0, 1], yticks=[0, 1])
            above.colorbar(image, ax=axes, shrink=0.8)
        _errors(below.subplots(), draws, result.attrs, reference)
    return figure


def _errors(
    axes: Any, draws: Any, attrs: Mapping[Any, Any], reference: Mapping[str, ArrayLike]
) -> None:
    learning, total = attrs["learning_exact_evals"], attrs["total_exact_evals"]
    counts = np.arange(1, draws.shape[1] + 1)
    means = draws.mean(axis=0).cumsum(axis=0) / counts[:, None]
    errors = np.abs(means - reference["mean"]) / reference["sd"]
    costs = learning + (total - learning) * counts / counts[-1]
    axes.axvspan(0, learning, color=GREY, alpha=0.15, linewidth=0, label="learning")
    axes.plot(costs, errors.max(axis=1), color=ORANGE, label="worst coordinate")
    axes.plot(costs, np.sqrt((errors**2).mean(axis=1)), color=BLUE, label="root mean square")
    axes.set(
        xlim=(0, total),
        yscale="log",
        xlabel="Exact solves",
        ylabel="Error of the means / sd",
    )
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    axes.legend()
