"""The cell that a cell is compared with."""

import numpy as np
import xarray as xr


def at_baseline(cube: xr.Dataset, values: xr.DataArray) -> xr.DataArray:
    """For each sampler, the values of its baseline's cell at h_ref, at the same point."""
    plain = values.reset_coords(drop=True).sel(h=cube.attrs["h_ref"], drop=True)
    labels = [str(label) for label in plain["sampler"].values]
    missing = xr.full_like(plain.isel(sampler=0, drop=True), np.nan)
    rows = [
        plain.isel(sampler=labels.index(label), drop=True) if label in labels else missing
        for label in map(str, cube["baseline"].values)
    ]
    return xr.concat(rows, "sampler").assign_coords(sampler=cube["sampler"].values)
