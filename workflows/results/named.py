"""Draws of named parameters as a dataset."""

import math
from collections.abc import Mapping, Sequence

import xarray as xr

from daslice.kernels.arrays import Array


def named_variables(columns: Array, shapes: Mapping[str, Sequence[int]]) -> xr.Dataset:
    """`columns` is on (chain, draw, element). Further dimensions are named as ArviZ does."""
    variables, start = {}, 0
    for name, shape in shapes.items():
        own = columns[:, :, start : (start := start + math.prod(shape))]
        dims = ("chain", "draw", *(f"{name}_dim_{k}" for k in range(len(shape))))
        variables[name] = (dims, own.reshape(*columns.shape[:2], *shape))
    return xr.Dataset(variables)
