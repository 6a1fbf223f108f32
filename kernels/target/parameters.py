"""Named parameters with their own priors, which the samplers see as one standard normal vector."""

import math
import re
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, TypeGuard

import numpy as np

from daslice.kernels.arrays import Array, finite_array, show
from daslice.kernels.errors import InputError
from daslice.kernels.inputs import suggest
from daslice.kernels.limits import check_dimension
from daslice.kernels.target.constants import split_constants
from daslice.kernels.target.names import check_name, element_names, side_by_side
from daslice.kernels.target.prior_transform import CUBE_REACH, CubeMap, PriorTransform
from daslice.kernels.target.priors import Angle, Dirichlet, Periodic, element_count, prior_map
from daslice.kernels.target.quantiles import Quantiles

__all__ = ["NamedPrior", "Parameters", "element_names", "is_named", "show_named"]

NamedPrior = Mapping[str, Any] | PriorTransform

_RESERVED = re.compile(
    r"chain|draw|doubts|\w+_evals|(burn_in_)?(cpu|wall)_time|.*_dim_\d+|.*_control"
)


def is_named(prior: Any) -> TypeGuard[NamedPrior]:
    return isinstance(prior, Mapping | PriorTransform)


class Parameters:
    """A point has `dim` coordinates, and its row has the `row_size` elements of `shapes`.

    Fixed parameters are in neither, and join the others in a function's argument. Under a
    `PriorTransform`, `maps` lead to the unit cube, and `fix_constants` makes fixed parameters of
    those that it holds constant. Stored sweeps have them as coordinates.
    """

    def __init__(
        self, prior: NamedPrior, cut_circles: bool = False, fix_constants: bool = False
    ) -> None:
        priors = _cube(prior) if isinstance(prior, PriorTransform) else prior
        if fix_constants and isinstance(prior, PriorTransform):
            constants, prior = split_constants(prior)
            priors = {**priors, **constants, **_cube(prior)}
        if not priors:
            raise InputError("the prior is an empty dict: name at least one parameter")
        for name in priors:
            check_name(name, "parameter", _RESERVED)
        self.names = list(priors)
        self.fixed = {n: _fixed(n, one) for n, one in priors.items() if isinstance(one, Real)}
        check_dimension(sum(map(element_count, priors.values())) - len(self.fixed))
        self.maps = {
            name: prior_map(name, one, cut_circles)
            for name, one in priors.items()
            if name not in self.fixed
        }
        if not self.maps:
            raise InputError("every parameter is fixed: give at least one a distribution")
        self.shapes = {name: one.shape for name, one in self.maps.items()}
        self._columns = side_by_side({name: (one.size,) for name, one in self.maps.items()})
        self._elements = side_by_side(self.shapes)
        self.dim = sum(one.size for one in self.maps.values())
        self.row_size = sum(map(math.prod, self.shapes.values()))
        self._joint = CubeMap(prior) if isinstance(prior, PriorTransform) else None

    def rows(self, u: Array) -> Array:
        """All parameters' elements in their own units, a row for each row of coordinates."""
        rows = np.empty((len(u), self.row_size))
        for name, one in self.maps.items():
            own = rows[:, self._elements[name]]
            own[:] = one.values(u[:, self._columns[name]]).reshape(own.shape)
        return self._joint.rows(rows) if self._joint else rows

    def coordinates_of_rows(self, rows: Array) -> Array:
        """Not finite outside the support, nor where a transform's inverse is not found."""
        if not len(rows):
            return np.empty((0, self.dim))
        rows = self._joint.cubes(rows) if self._joint else rows
        parts = [
            one.coordinates(rows[:, self._elements[name]].reshape(len(rows), *one.shape))
            for name, one in self.maps.items()
        ]
        return np.concatenate(parts, axis=1)

    def argument_of_row(self, row: Array) -> dict[str, Any]:
        """What a user's function is called with."""
        free = {
            name: row[own].reshape(shape).copy() if shape else float(row[own.start])
            for (name, shape), own in zip(self.shapes.items(), self._elements.values(), strict=True)
        }
        return dict.fromkeys(self.names) | free | self.fixed if self.fixed else free

    def argument(self, u: Array) -> dict[str, Any]:
        return self.argument_of_row(self.rows(u[None])[0])

    def show(self, u: Array) -> str:
        return show_named(self.argument(u))

    def coordinates(self, start: Any) -> Array:
        """The point of a dict such as `argument` gives. What it leaves out is at its median."""
        u, values = self.centre(), self._checked(start)
        for name, value in (self._in_cube(values) if self._joint and values else values).items():
            one = self.maps[name]
            u[self._columns[name]] = one.coordinates(np.broadcast_to(value, (1, *one.shape)))[0]
            if not np.isfinite(u).all():
                rule = ": the shares must sum to 1" * isinstance(one, Dirichlet)
                raise InputError(
                    f"x0[{name!r}] = {show(value)} is outside its prior's support{rule}"
                )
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

    def doubts(self, u: Array) -> list[str]:
        return [
            f"The posterior of {name} lies so far in its prior's tail that the prior underflows "
            "and the draws are cut off. Widen that prior."
            for name, one in self.maps.items()
            if isinstance(one, Quantiles | Dirichlet)
            and self._is_cut_off(one, u.reshape(-1, self.dim)[:, self._columns[name]])
        ]

    def _is_cut_off(self, one: Quantiles | Dirichlet, u: Array) -> bool:
        return bool(np.abs(u).max() > CUBE_REACH - 1) if self._joint else one.is_cut_off(u)

    def _checked(self, start: Any) -> dict[str, Array]:
        """A start's values for the parameters that are not fixed."""
        if not isinstance(start, Mapping):
            raise InputError(
                f"with named priors, x0 is a dict of {', '.join(self.maps)}, "
                f"not {type(start).__name__}"
            )
        values = {}
        for name, given in start.items():
            if name not in self.names:
                raise InputError(f"x0 has {name!r}, the prior not. {suggest(name, self.names)}")
            value, shape = finite_array(given, f"x0[{name!r}]"), self.shapes.get(name, ())
            if value.shape not in (shape, ()):
                raise InputError(f"x0[{name!r}] has shape {value.shape}, its prior {shape}")
            if name not in self.fixed:
                values[name] = value
            elif value != self.fixed[name]:
                raise InputError(
                    f"x0[{name!r}] is {show(value)}, but the prior fixes it at {self.fixed[name]}"
                )
        return values

    def _in_cube(self, values: dict[str, Array]) -> dict[str, Array]:
        assert self._joint
        row = np.array([values.get(name, np.nan) for name in self.maps])
        cube = self._joint.solve(row, np.isfinite(row))
        if np.isnan(cube).any():
            raise InputError(
                f"x0: no point of the unit cube was found at which the prior's transform gives "
                f"{show_named(values)}. Start inside the prior's support, or leave x0 out."
            )
        return {name: cube[list(self.maps).index(name)] for name in values}


def show_named(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {show(np.asarray(value))}" for name, value in values.items())


def _cube(prior: PriorTransform) -> dict[str, Any]:
    return {name: Periodic(0, 1) if name in prior.periodic else (0, 1) for name in prior.names}


def _fixed(name: str, value: Any) -> float:
    """A whole number stays one, so that it can count or index."""
    number = float(finite_array(value, f"the fixed parameter {name!r}"))
    return int(value) if isinstance(value, Integral) else number
