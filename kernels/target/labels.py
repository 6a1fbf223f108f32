"""The labels of pandas and xarray objects, and of dicts of series, apart from their numbers.

Both libraries are known by their attributes, so that a model's process need not import them.
"""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Axis:
    size: int
    name: Hashable = None
    index: Any = None  # a pandas Index

    @property
    def is_labelled(self) -> bool:
        """The default index 0, 1, 2, … only counts positions."""
        is_default = getattr(self.index, "start", None) == 0 and self.index.step == 1
        return self.index is not None and not is_default

    def equals(self, other: "Axis") -> bool:
        if self.index is None or other.index is None:
            return self.index is other.index and (self.size, self.name) == (other.size, other.name)
        return self.name == other.name and self.index.equals(other.index)


@dataclass(frozen=True)
class ArrayLabels:
    axes: tuple[Axis, ...]
    kind: Any = None  # the class of a Series, DataFrame or DataArray; None for a bare array
    name: Hashable = None
    is_complex: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def equals(self, other: "Labels") -> bool:
        is_alike = isinstance(other, ArrayLabels) and self.shape == other.shape
        return is_alike and all(map(Axis.equals, self.axes, other.axes))  # type: ignore[union-attr]

    def by_position(self) -> "ArrayLabels":
        """With 0, 1, 2, … for labels."""
        axes = tuple(replace(axis, index=range(axis.size)) for axis in self.axes)
        return replace(self, axes=axes)

    def attach(self, values: NDArray[Any]) -> Any:
        values = (values if self.is_complex else values.real).reshape(self.shape)
        if self.kind is None:
            return values[()]
        indexes = [axis.index for axis in self.axes]
        if hasattr(self.kind, "columns"):
            return self.kind(values, index=indexes[0], columns=indexes[1])
        if hasattr(self.kind, "iloc"):
            return self.kind(values, index=indexes[0], name=self.name)
        coords = {axis.name: axis.index for axis in self.axes if axis.index is not None}
        dims = [axis.name for axis in self.axes]
        return self.kind(values, coords=coords, dims=dims, name=self.name)


@dataclass(frozen=True)
class PartLabels:
    """Of a dict, a Dataset, or a list of series. Their numbers follow each other in one vector."""

    parts: "dict[Hashable, Labels]"
    kind: Any

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts.values())

    @property
    def is_listed(self) -> bool:
        return self.kind in (list, tuple)

    def equals(self, other: "Labels") -> bool:
        if not (isinstance(other, PartLabels) and list(self.parts) == list(other.parts)):
            return False
        return all(part.equals(other.parts[key]) for key, part in self.parts.items())

    def by_position(self) -> "PartLabels":
        return replace(self, parts={key: part.by_position() for key, part in self.parts.items()})

    def attach(self, values: NDArray[Any]) -> Any:
        ends = np.cumsum([part.size for part in self.parts.values()])
        pieces = zip(self.parts.items(), np.split(values.ravel(), ends[:-1]), strict=True)
        parts = {key: part.attach(piece) for (key, part), piece in pieces}
        return self.kind(parts.values() if self.is_listed else parts)


Labels = ArrayLabels | PartLabels


def has_labels(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return False
    if isinstance(value, list | tuple):
        return any(has_labels(part) for part in value if not isinstance(part, float))
    return isinstance(value, Mapping) or hasattr(value, "iloc") or hasattr(value, "coords")


def labels_of(value: Any) -> Labels:
    if isinstance(value, Mapping):
        kind: type = type(value) if hasattr(value, "data_vars") else dict
        return PartLabels({key: labels_of(value[key]) for key in value}, kind)
    if isinstance(value, list | tuple) and has_labels(value):
        kind = list if isinstance(value, list) else tuple
        return PartLabels(dict(enumerate(map(labels_of, value))), kind)
    is_complex = np.iscomplexobj(value)
    if hasattr(value, "iloc"):
        axes = [Axis(len(index), index.name, index) for index in value.axes]
        name = value.name if value.ndim == 1 else None
        return ArrayLabels(tuple(axes), type(value), name, is_complex)
    if hasattr(value, "coords"):
        axes = [Axis(size, dim, value.indexes.get(dim)) for dim, size in value.sizes.items()]
        return ArrayLabels(tuple(axes), type(value), value.name, is_complex)
    return ArrayLabels(tuple(map(Axis, np.shape(value))), is_complex=is_complex)


def joined(value: Any, name: str, to_numbers: Callable[[Any, str], NDArray[Any]]) -> NDArray[Any]:
    """The numbers of a dict in one vector, and those of anything else in its own shape."""
    if not (isinstance(value, Mapping) and len(value)):
        return to_numbers([] if isinstance(value, Mapping) else value, name)
    parts = [joined(value[key], f"{key!r} in {name}", to_numbers) for key in value]
    return np.concatenate(parts, axis=None)
