"""A study's own axes, `over`: their labels, and the points of the grid that they span."""

import hashlib
import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sized
from pathlib import PurePath
from typing import Any

import numpy as np

from daslice.kernels.errors import InputError

MAX_CELLS = 100_000

Label = bool | int | float | str
Point = tuple[tuple[str, Label], ...]  # an axis and its label, in the order of the axes' names


def read_axes(over: Any) -> dict[str, dict[Label, Any]]:
    """Each axis's values by their labels."""
    if not isinstance(over, Mapping):
        raise InputError(f"over must be a table of axes, such as noise = [0.1, 1], not {over!r}")
    for axis, values in over.items():
        check_cube_name(axis, "an axis")
        is_listed = isinstance(values, Iterable) and isinstance(values, Sized)
        if not is_listed or isinstance(values, str | bytes) or getattr(values, "ndim", 1) == 0:
            raise InputError(
                f"over.{axis} must be a list of values, or a table of them by label, not {values!r}"
            )
        if len(values) == 0:
            raise InputError(f"over.{axis} has no values")
    check_grid_size(math.prod(map(len, over.values())))  # before a long range is listed
    return {axis: _labelled(axis, values) for axis, values in over.items()}


def check_cube_name(name: Any, kind: str) -> None:
    """It becomes a keyword in xarray's calls, and a folder's name in zarr."""
    if not (isinstance(name, str) and name.isidentifier()) or name.startswith("__"):
        raise InputError(f"the name of {kind} must be of letters, digits and _, not {name!r}")


def check_grid_size(cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"the grid has at least {cells:,} cells, above the limit of {MAX_CELLS:,} a study. "
            "Split it into studies with different names."
        )


def in_order(labels: Iterable[Label]) -> list[Label]:
    """Numbers rise, and other labels stay as they came."""
    distinct: list[Any] = list(dict.fromkeys(labels))
    return distinct if any(isinstance(label, str) for label in distinct) else sorted(distinct)


def point_of(labels: Mapping[str, Label]) -> Point:
    return tuple(sorted(labels.items()))


def points_of(axes: Mapping[str, Iterable[Label]]) -> list[Point]:
    """The last axis varies fastest. Without axes there is one point, which is empty."""
    combinations = itertools.product(*axes.values())
    return [point_of(dict(zip(axes, labels, strict=True))) for labels in combinations]


def along(point: Point, axes: Iterable[str]) -> Point:
    """The part of a point that lies on these axes."""
    return tuple((axis, label) for axis, label in point if axis in axes)


def point_key(point: Point) -> str:
    """Fit for a file's name, whatever the labels. 1 and 1.0 are one label."""
    if not point:
        return ""
    pairs = [(axis, int(x) if not isinstance(x, str) and x == int(x) else x) for axis, x in point]
    return hashlib.sha256(json.dumps(pairs).encode()).hexdigest()[:16]


def show_point(point: Point) -> str:
    return ", ".join(f"{axis} = {show_label(label)}" for axis, label in point)


def show_label(label: Label) -> str:
    if isinstance(label, float):
        return f"{label:.12g}"
    return str(label) if str(label).isprintable() and label != "" else repr(label)


def _labelled(axis: str, values: Any) -> dict[Label, Any]:
    if isinstance(values, set | frozenset):
        values = sorted(values, key=repr)
    pairs = values.items() if isinstance(values, Mapping) else ((value, value) for value in values)
    by_label = {_label(axis, label): _native(value) for label, value in pairs}
    if len(set(map(str, by_label))) < len(by_label):
        raise InputError(f"over.{axis} has a number and a text that read the same")
    return {label: by_label[label] for label in in_order(by_label)}


def _label(axis: str, given: Any) -> Label:
    label = _native(given)
    if isinstance(label, str) and "\0" not in label and _is_encodable(label):
        return label
    if isinstance(label, int | float) and abs(label) < (2**63 if type(label) is int else math.inf):
        return label + 0.0 if isinstance(label, float) else label  # + 0.0 turns -0.0 into 0.0
    raise InputError(
        f"over.{axis}: a label must be a finite number or a text, not {repr(given)[:60]}. "
        f'Give such values by label, as in {axis} = {{"first": ..., "second": ...}}.'
    )


def _is_encodable(text: str) -> bool:
    return text.encode(errors="ignore").decode() == text


def _native(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return str(value) if isinstance(value, PurePath) else value
