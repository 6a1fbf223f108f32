"""Pair outputs or noise with the data: by label where both have labels, and else by position."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.errors import InputError
from daslice.kernels.target.failures import Incomplete
from daslice.kernels.target.labels import (
    ArrayLabels,
    Axis,
    Labels,
    PartLabels,
    has_labels,
    labels_of,
)
from daslice.kernels.target.numbers import numbers, output_numbers

_ROUNDING, _SHARE_OF_A_STEP = 1e-5, 1e-2  # labels that are closer than both are the same
_MOST_SHOWN = 4
_BY_POSITION = "To pair them by position, give one of them as a NumPy array."


@dataclass(frozen=True)
class Matching:
    name: str  # of the values, and of what they are paired with, for messages
    other: str = "data"
    may_be_complex: bool = False
    is_noise: bool = False  # which is broadcast, and is never the fault of a solve

    def arranged(self, value: Any, wanted: Labels) -> NDArray[Any]:
        """A vector with a number for each of `wanted`, in its order. Any others are left out."""
        if isinstance(wanted, PartLabels):
            return self._for_parts(value, wanted)
        if isinstance(value, Mapping) or (isinstance(value, list | tuple) and has_labels(value)):
            return self._of_parts(value, wanted)
        values = self._numbers(value)
        if has_labels(value) and wanted.kind is not None:
            given = labels_of(value)
            assert isinstance(given, ArrayLabels)
            values = self._by_label(values, given, wanted)
        return self.by_position(values, wanted.shape)

    def by_position(self, values: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
        size = math.prod(shape)
        if self.is_noise and values.size != size:
            with suppress(ValueError):
                values = np.broadcast_to(values, shape)
        if values.shape != shape:
            tables = [[n for n in one if n != 1] for one in (values.shape, shape)]
            is_turned = min(map(len, tables)) > 1 and tables[0] != tables[1]
            if values.size != size or is_turned:
                difference = f"of shape {shape}, but the shape is {values.shape}"
                raise self._error(difference, values.size < size)
        return values.ravel()

    def _for_parts(self, value: Any, wanted: PartLabels) -> NDArray[Any]:
        if wanted.is_listed and isinstance(value, list | tuple) and has_labels(value):
            self.by_position(np.empty(len(value)), (len(wanted.parts),))
            value = dict(enumerate(value))
        elif wanted.is_listed:
            shape = np.shape(wanted.attach(np.empty(wanted.size)))
            return self.by_position(self._numbers(value), shape)
        if not (isinstance(value, Mapping) or hasattr(value, "iloc")):
            values = self._numbers(value)
            if self.is_noise and (values.ndim == 0 or hasattr(value, "coords")):
                value = dict.fromkeys(wanted.parts, value)
            elif values.ndim < 2 and not has_labels(value):
                return self.by_position(values, (wanted.size,))
            else:
                raise self._error(f"a dict of {_listing(list(wanted.parts))}, but are not a dict")
        self._check_keys(value, list(wanted.parts))
        parts = [self._of(key).arranged(value[key], part) for key, part in wanted.parts.items()]
        return np.concatenate(parts)

    def _of_parts(self, value: Any, wanted: ArrayLabels) -> NDArray[Any]:
        """A dict holds the columns of a table, and a list its rows."""
        if not isinstance(value, Mapping):
            if len(wanted.axes) < 2 or len(value) != wanted.shape[0]:
                return self.by_position(self._numbers(value), wanted.shape)
            row = replace(wanted, axes=wanted.axes[1:])
            return np.concatenate([self.arranged(part, row) for part in value])
        if not wanted.axes or wanted.axes[-1].index is None:
            raise InputError(
                f"{self.name} must be in one array, and not in a dict, unless {self.other} are a "
                "dict or a table with the same names"
            )
        keys, column = list(wanted.axes[-1].index), replace(wanted, axes=wanted.axes[:-1])
        self._check_keys(value, keys)
        return np.column_stack([self._of(key).arranged(value[key], column) for key in keys]).ravel()

    def _check_keys(self, value: Any, keys: list[Any]) -> None:
        missing = [key for key in keys if key not in value]
        if missing:
            extra = [key for key in value.keys() if key not in keys]  # noqa: SIM118
            raise self._error(_difference(missing, extra), not extra)

    def _by_label(
        self, values: NDArray[Any], given: ArrayLabels, wanted: ArrayLabels
    ) -> NDArray[Any]:
        ours, theirs = list(given.axes), list(wanted.axes)
        if len(ours) != len(theirs):
            ours, theirs = ([axis for axis in axes if axis.size != 1] for axes in (ours, theirs))
            values = values.reshape([axis.size for axis in ours])
        if len(ours) > len(theirs) or (len(ours) < len(theirs) and not self.is_noise):
            if all(any(axis.is_labelled for axis in axes) for axes in (ours, theirs)):
                shapes = f"of shape {wanted.shape}, but the shape is {given.shape}. {_BY_POSITION}"
                raise self._error(shapes, given.size < wanted.size)
            return values
        places = self._places(ours, theirs)
        shape = [1] * len(theirs)
        for k, place in enumerate(places):
            positions = self._positions(ours[k], theirs[place])
            values = values if positions is None else values.take(positions, axis=k)
            shape[place] = values.shape[k]
        values = values.transpose(np.argsort(places)).reshape(shape)
        if self.is_noise:
            with suppress(ValueError):
                return np.broadcast_to(values, [axis.size for axis in theirs])
        return values

    def _places(self, ours: list[Axis], theirs: list[Axis]) -> list[int]:
        """Which of their axes each of ours is: by name, by equal labels, or last to last."""
        places: dict[int, int] = {}
        for is_same in (_have_one_name, _have_the_same_labels):
            for k, axis in enumerate(ours):
                found = [j for j, other in enumerate(theirs) if is_same(axis, other)]
                if k not in places and len(found) == 1 and found[0] not in places.values():
                    places[k] = found[0]
        free = [j for j in range(len(theirs)) if j not in places.values()]
        for k in reversed(range(len(ours))):
            if k not in places:
                places[k] = free.pop()
        return [places[k] for k in range(len(ours))]

    def _positions(self, ours: Axis, theirs: Axis) -> NDArray[np.intp] | None:
        """Where each of their labels is on our axis. None pairs the two by position."""
        if ours.index is None or theirs.index is None or ours.index.equals(theirs.index):
            return None
        along = f" along {theirs.name!r}" if theirs.name is not None else ""
        if not (ours.is_labelled and theirs.is_labelled):
            index = ours.index if ours.is_labelled else theirs.index
            is_shuffled = index.dtype.kind in "iu" and not index.is_monotonic_increasing
            if is_shuffled and ours.size == theirs.size:
                raise self._error(
                    f"but{along} one is numbered 0, 1, 2, … and the other {_listing(list(index))}. "
                    f"Give both the same index. {_BY_POSITION}"
                )
            return None
        slack = _slack(ours.index, theirs.index)
        if not ours.index.is_unique:
            start = theirs.index[: ours.size]  # all of them, unless the solve ended early
            if _agree(ours.index, start, slack):
                return None
            twice = _listing(list(ours.index[ours.index.duplicated()].unique()))
            raise self._error(f"but repeat {twice}{along}, in another order. {_BY_POSITION}")
        positions = _found(ours.index, theirs.index, slack)
        if (positions >= 0).all():
            return positions
        missing = theirs.index[positions < 0]
        extra = ours.index.delete(positions[positions >= 0])
        difference = f"{_difference(list(missing), list(extra))}{along}. {_BY_POSITION}"
        has_ended_early = (positions >= 0).any() and _lie_beyond(missing, ours.index)
        raise self._error(difference, has_ended_early or not len(extra))

    def _numbers(self, value: Any) -> NDArray[Any]:
        convert = numbers if self.is_noise else output_numbers
        return convert(value, self.name, self.may_be_complex)

    def _of(self, key: Any) -> "Matching":
        return replace(self, name=f"{key!r} in {self.name}")

    def _error(self, difference: str, are_too_few: bool = False) -> Exception:
        kind = Incomplete if are_too_few and not self.is_noise else InputError
        return kind(f"{self.name} must match {self.other}, {difference}")


def _have_one_name(one: Axis, other: Axis) -> bool:
    return one.name is not None and one.name == other.name


def _have_the_same_labels(one: Axis, other: Axis) -> bool:
    are_alike = one.is_labelled and other.is_labelled and one.size == other.size
    return are_alike and set(one.index) == set(other.index)


def _slack(ours: Any, theirs: Any) -> NDArray[np.float64] | None:
    """How far each of their labels may be off, if labels are numbers that may have been rounded."""
    kinds = {ours.dtype.kind, theirs.dtype.kind}
    if "f" not in kinds or not kinds <= set("fiu"):
        return None
    both = [np.asarray(index, dtype=np.float64) for index in (ours, theirs)]
    step = min(np.diff(np.unique(labels)).min(initial=math.inf) for labels in both)
    sizes = np.abs(both[1])
    return np.minimum(_ROUNDING * sizes + 1e-12 * sizes.max(), _SHARE_OF_A_STEP * step)


def _agree(ours: Any, theirs: Any, slack: NDArray[np.float64] | None) -> bool:
    if slack is None or len(ours) != len(theirs):
        return bool(ours.equals(theirs))
    return bool((np.abs(np.asarray(ours) - np.asarray(theirs)) <= slack[: len(ours)]).all())


def _found(ours: Any, theirs: Any, slack: NDArray[np.float64] | None) -> NDArray[np.intp]:
    """Where each of their labels is among ours, or -1."""
    if ours.nlevels != theirs.nlevels:
        return np.full(len(theirs), -1)
    if ours.nlevels > 1 and set(ours.names) == set(theirs.names) and None not in ours.names:
        ours = ours.reorder_levels(theirs.names)
    if slack is None or ours.hasnans or theirs.hasnans:
        return ours.get_indexer(theirs)
    ordered, order = ours.astype(float).sort_values(return_indexer=True)
    positions = ordered.get_indexer(theirs.astype(float), method="nearest", tolerance=slack)
    return np.where(positions < 0, -1, order[positions])


def _lie_beyond(missing: Any, index: Any) -> bool:
    """Whether these are all times after the last of `index`, or all before its first."""
    try:
        is_ordered = index.dtype.kind in "fiumM"
        return is_ordered and (missing.min() > index.max() or missing.max() < index.min())
    except TypeError:
        return False


def _difference(missing: list[Any], extra: list[Any]) -> str:
    text = f"but lack {_listing(missing)}"
    return f"{text}, and have {_listing(extra)} instead" if extra else text


def _listing(labels: list[Any]) -> str:
    shown = [repr(one) if isinstance(one, str) else str(one) for one in labels[:_MOST_SHOWN]]
    more = len(labels) - len(shown)
    return ", ".join(shown) + (f" and {more:,} more" if more else "")
