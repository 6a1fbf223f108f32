"""Draws of named parameters as a dataset."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from daslice.kernels.arrays import Array, Arrays
from daslice.workflows.results.trace_dataset import trace_dataset


def named_variables(columns: Array, shapes: Mapping[str, Sequence[int]]) -> xr.Dataset:
    """`columns` is on (chain, draw, element). Further dimensions are named as ArviZ does."""
    variables, start = {}, 0
    for name, shape in shapes.items():
        own = columns[:, :, start : (start := start + math.prod(shape))]
        dims = ("chain", "draw", *(f"{name}_dim_{k}" for k in range(len(shape))))
        variables[name] = (dims, own.reshape(*columns.shape[:2], *shape))
    return xr.Dataset(variables)


def regrouped(elements: xr.Dataset) -> xr.Dataset:
    """Join variables such as a[0] and a[1], which come in C order, into one variable a."""
    groups: dict[str, list[str]] = {}
    for label in map(str, elements.data_vars):
        groups.setdefault(label.partition("[")[0], []).append(label)
    shapes = {
        name: [int(index) + 1 for index in labels[-1][len(name) + 1 : -1].split(",") if index]
        for name, labels in groups.items()
    }
    columns = np.stack(
        [elements[label].values for labels in groups.values() for label in labels], -1
    )
    return (
        named_variables(columns, shapes).assign_coords(elements.coords).assign_attrs(elements.attrs)
    )


def element_dataset(
    traces: list[Arrays],
    costs: list[dict[str, Any]],
    chains: list[int],
    names: list[str],
    thin: int,
) -> xr.Dataset:
    """`trace_dataset` for named priors: the quantities hold the parameters, and x is left out."""
    aliases = {f"column {k}": name for k, name in enumerate(names)}  # a parameter may be called x
    dataset = trace_dataset(traces, costs, chains, list(aliases), thin).drop_dims("dim")
    controls = {
        f"{a}_control": f"{n}_control" for a, n in aliases.items() if f"{a}_control" in dataset
    }
    return dataset.drop_dims("state_draw", errors="ignore").rename(aliases | controls)
