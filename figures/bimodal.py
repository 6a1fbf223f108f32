"""Figure 2: the bimodal example's densities, and the histograms of both delayed samplers."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from daslice.figures.opening import curve, opening
from daslice.figures.style import BLUE, RED, footnote, panels

_TITLES = {"ideal": "(b) DA slice sampling", "metropolis": "(c) DA Metropolis-Hastings"}


def draw(cube: xr.Dataset, details: xr.Dataset) -> Figure | None:
    chains = [opening(details, sampler, "delayed") for sampler in _TITLES]
    ideal, metropolis = chains
    if ideal is None or metropolis is None:
        return None
    figure, (axes,) = panels(1, 3, 1.9, sharex=True, sharey=True)
    (grid, exact), (_, cheap) = (curve(ideal, ideal[key]) for key in ("log_exact", "log_cheap"))
    exact, cheap = (density / (density @ np.gradient(grid)) for density in (exact, cheap))
    axes[0].plot(grid, exact, color="black", label=r"$\varrho$")
    axes[0].plot(grid, cheap, color=RED, linestyle="--", label=r"$\varrho_{\rm app}$")
    axes[0].set(title="(a) Normalised densities", xlabel="$x$", ylabel="density", xlim=(-4.5, 4.5))
    axes[0].legend()
    for panel, steps, (sampler, title) in zip(
        axes[1:], (ideal, metropolis), _TITLES.items(), strict=True
    ):
        cell = cube.sel(sampler=sampler, h=details["h"].sel(sampler=sampler, kind="delayed").item())
        variance = float(cell["asymptotic_variance"].mean())
        error = variance * float(cell["n_eff_error"].mean() / cell["done"].sum() ** 0.5)
        panel.hist(steps["x"], bins=60, range=(-4.5, 4.5), density=True, color=BLUE, alpha=0.55)
        panel.plot(grid, exact, color="black")
        text = rf"$\hat V = {variance:.2f} \pm {error:.2f}$"
        panel.text(0.5, 0.92, text, ha="center", transform=panel.transAxes)
        panel.set(title=title, xlabel="$x$")
    footnote(
        figure,
        f"Histograms: the first {ideal.sizes['step']:,} steps of burn-in.",
        f"V: asymptotic variance for f(x) = x from {cube['draws'].max():,.0f} draws a chain,",
        "± one standard error.",
    )
    return figure
