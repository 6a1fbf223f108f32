"""A cube's own axes: those that come before (sampler, h, seed)."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from daslice.kernels.errors import InputError
from daslice.kernels.inputs import suggest
from daslice.study.axes import Label, Point, point_of, points_of, show_label, show_point

POINT = "(point)"  # a dimension whose name no axis can have
HAS_QUANTITY = "has_quantity"  # a coordinate, where the models differ in their quantities


def axes_of(cube: xr.Dataset) -> dict[str, list[Label]]:
    """With the labels as the study gave them, which a coordinate of mixed kinds has as text."""
    return json.loads(cube.attrs.get("over", "{}"))


def coordinate(labels: list[Label]) -> Any:
    kinds = {type(label) for label in labels}
    if kinds == {bool} or kinds <= {int, float}:
        return np.array(labels)
    return np.array(list(map(str, labels)), dtype=object)


def has_quantity(cube: xr.Dataset) -> xr.DataArray:
    return (
        cube[HAS_QUANTITY].reset_coords(drop=True) if HAS_QUANTITY in cube else xr.DataArray(True)
    )


def by_point(cube: xr.Dataset) -> xr.Dataset:
    """With one dimension POINT for all the axes, whose labels are texts. Without axes, it is ""."""
    axes = axes_of(cube)
    texts = np.array(list(map(show_point, points_of(axes))), dtype=object)
    if not axes:
        return cube.expand_dims({POINT: texts})  # the coordinates stay as they are
    flat = cube.stack({POINT: list(axes)}, create_index=False).drop_vars(list(axes))
    return flat.assign_coords({POINT: texts}).assign_attrs(over="{}").transpose(POINT, ...)


def at_point(cube: xr.Dataset, point: Point) -> xr.Dataset:
    """As if the study had no axes, and only this point's model."""
    axes = axes_of(cube)
    own = cube.isel({axis: axes[axis].index(label) for axis, label in point}, drop=True)
    if HAS_QUANTITY in own:
        own = own.isel(quantity=own[HAS_QUANTITY].values).drop_vars(HAS_QUANTITY)
    return own.assign_attrs(over="{}", point=show_point(point))


def first_point(cube: xr.Dataset) -> Point:
    """That has a finished cell, if any has."""
    points = points_of(axes_of(cube))
    if len(points) == 1:
        return points[0]
    return points[int(cube["done"].values.reshape(len(points), -1).any(axis=1).argmax())]


def find_point(cube: xr.Dataset, asked: Mapping[str, Any]) -> Point:
    """The grid's own labels for those that a user gives. An axis of one label may be left out."""
    axes = axes_of(cube)
    for axis in asked.keys() - axes.keys():
        hint = suggest(axis, axes) if axes else ""
        raise InputError(f"the study has no axis {axis!r}. {hint}")
    found = {}
    for axis, labels in axes.items():
        choices = ", ".join(map(show_label, labels[:20])) + (", ..." if len(labels) > 20 else "")
        if axis not in asked and len(labels) > 1:
            raise InputError(f"say which {axis}: {choices}")
        wanted = np.asarray(asked.get(axis, labels[0])).tolist()
        matches = [x for x in labels if x == wanted] or [x for x in labels if _is_like(x, wanted)]
        if not matches:
            raise InputError(f"the study has no {axis} = {wanted!r}. Its labels are {choices}.")
        found[axis] = matches[0]
    return point_of(found)


def _is_like(label: Label, wanted: Any) -> bool:
    if isinstance(label, str) or not isinstance(wanted, int | float):
        return str(label) == wanted
    return math.isclose(label, wanted, rel_tol=1e-9)
