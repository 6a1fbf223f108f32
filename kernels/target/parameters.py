"""Named parameters with their own priors, which the samplers see as one standard normal vector."""

import copy
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from daslice.kernels.arrays import Array, finite_array, show
from daslice.kernels.errors import InputError
from daslice.kernels.inputs import suggest
from daslice.kernels.target.priors import FARTHEST, Angle, CutCircle, Quantiles, prior_map

_RESERVED = re.compile(
    r"chain|draw|doubts|\w+_evals|(burn_in_)?(cpu|wall)_time|.*_dim_\d+|.*_control"
)


class Parameters:
    def __init__(self, priors: Mapping[str, Any], cut_circles: bool = False) -> None:
        if not priors:
            raise InputError("the prior is an empty dict: name at least one parameter")
        for name in priors:
            is_text = isinstance(name, str) and name.isprintable()
            if (
                not is_text
                or not name.strip(". ")
                or set(name) & set("/[]")
                or name.startswith("__")
            ):
                raise InputError(f"a parameter's name must be text without / [ ], not {name!r}")
            if _RESERVED.fullmatch(name):
                raise InputError(f"results use the name {name!r}: call the parameter otherwise")
        self.maps = {name: prior_map(name, prior, cut_circles) for name, prior in priors.items()}
        self.shapes = {name: one.shape for name, one in self.maps.items()}
        self._columns = _side_by_side({name: one.size for name, one in self.maps.items()})
        self._elements = _side_by_side({name: math.prod(self.shapes[name]) for name in priors})
        self.dim = sum(one.size for one in self.maps.values())

    def rows(self, u: Array) -> Array:
        """All parameters' elements in their own units, a row for each row of coordinates."""
        parts = [one.values(u[:, self._columns[name]]) for name, one in self.maps.items()]
        return np.concatenate(
            [part.reshape(len(u), math.prod(part.shape[1:])) for part in parts], axis=1
        )

    def coordinates_of_rows(self, rows: Array) -> Array:
        parts = [
            one.coordinates(rows[:, self._elements[name]].reshape(len(rows), *one.shape))
            for name, one in self.maps.items()
        ]
        return np.concatenate(parts, axis=1)

    def argument_of_row(self, row: Array) -> dict[str, Any]:
        """What a user's function is called with."""
        return {
            name: row[own].reshape(shape).copy() if shape else float(row[own.start])
            for (name, shape), own in zip(self.shapes.items(), self._elements.values(), strict=True)
        }

    def argument(self, u: Array) -> dict[str, Any]:
        return self.argument_of_row(self.rows(u[None])[0])

    def show(self, u: Array) -> str:
        return show_named(self.argument(u))

    def coordinates(self, start: Any) -> Array:
        """The point of a dict such as `argument` gives. What it leaves out is at its median."""
        if not isinstance(start, Mapping):
            raise InputError(
                f"with named priors, x0 is a dict of {', '.join(self.maps)}, "
                f"not {type(start).__name__}"
            )
        u = self.centre()
        for name, given in start.items():
            if name not in self.maps:
                raise InputError(f"x0 has {name!r}, the prior not. {suggest(name, self.maps)}")
            value, one = finite_array(given, f"x0[{name!r}]"), self.maps[name]
            if value.shape not in (one.shape, ()):
                raise InputError(f"x0[{name!r}] has shape {value.shape}, its prior {one.shape}")
            u[self._columns[name]] = one.coordinates(np.broadcast_to(value, (1, *one.shape)))[0]
            if not np.isfinite(u).all():
                raise InputError(f"x0[{name!r}] = {show(value)} is outside its prior's support")
        return u

    def start(self, given: Any) -> Array:
        """Without one, just off the medians: the polar sampler cannot start at the origin."""
        return self.centre() + 0.01 if given is None else self.coordinates(given)

    def centre(self) -> Array:
        """Each prior's median, and the middle of each circle."""
        u = np.zeros(self.dim)
        for name, one in self.maps.items():
            if isinstance(one, Angle):
                u[self._columns[name].start] = -1.0
        return u

    def cut_away_from(self, u: Array) -> "Parameters":
        """The same parameters, with each circle cut far from this point."""
        turned, values = copy.copy(self), self.argument(u)
        turned.maps = {
            name: one.cut_away_from(values[name]) if isinstance(one, CutCircle) else one
            for name, one in self.maps.items()
        }
        return turned

    def doubts(self, u: Array) -> list[str]:
        return [
            f"The posterior of {name} lies so far in its prior's tail that the prior underflows "
            "and the draws are cut off. Widen that prior."
            for name, one in self.maps.items()
            if isinstance(one, Quantiles)
            and np.abs(u[..., self._columns[name]]).max() > FARTHEST - 1
        ]


def show_named(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {show(np.asarray(value))}" for name, value in values.items())


def element_names(shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    return [
        f"{name}[{','.join(map(str, index))}]" if index else name
        for name, shape in shapes.items()
        for index in np.ndindex(shape)
    ]


def _side_by_side(sizes: dict[str, int]) -> dict[str, slice]:
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}
