"""The stored first steps of a one-dimensional chain, which figures 1 and 2 are made from."""

from typing import Any

import numpy as np
import xarray as xr


def opening(details: xr.Dataset, sampler: str, kind: str) -> xr.Dataset | None:
    if (
        "opening_x" not in details
        or sampler not in details["sampler"]
        or kind not in details["kind"]
    ):
        return None
    names = {
        name: str(name).removeprefix("opening_") for name in details if "opening_" in str(name)
    }
    steps = details[list(names)].rename(names).sel(sampler=sampler, kind=kind).dropna("step")
    return steps if steps.sizes["step"] >= 100 else None


def curve(steps: xr.Dataset, log_density: xr.DataArray) -> tuple[Any, Any]:
    """A density as the chain saw it: thousands of visited points trace it closely."""
    x, first = np.unique(steps["x"].values, return_index=True)
    return x, np.exp(log_density.values[first])
