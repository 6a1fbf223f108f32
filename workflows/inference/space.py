"""From the samplers' coordinates to the user's parameters, as a flat row a point."""

import json
import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from daslice.kernels.arrays import Array, finite_array
from daslice.kernels.errors import InputError
from daslice.kernels.limits import check_dimension
from daslice.kernels.target.constants import split_constants
from daslice.kernels.target.gaussian import Gaussian, check_kind, prior_frame
from daslice.kernels.target.names import element_names, shapes_of
from daslice.kernels.target.parameters import Parameters, is_named, show_named
from daslice.kernels.target.prior_transform import PriorTransform
from daslice.kernels.target.priors import CutCircle
from daslice.workflows.results.named import fixed_coordinates, named_variables

LOG_LIKELIHOOD = "log_likelihood"  # its name in results, and in tables of known evaluations


class Space:
    """A point has `dim` coordinates, and its row has `row_size` numbers, one for each label."""

    def __init__(self, prior: Any, x0: Any, stored: Sequence[str] | None = None) -> None:
        """`stored` are the labels of a run to go on from, which the parameters then follow."""
        self.named: Parameters | None = None
        if isinstance(prior, Mapping) and stored:
            prior = _in_order(prior, list(shapes_of(stored)))
        constants: dict[str, float] = {}  # that earlier releases kept among the parameters
        if isinstance(prior, PriorTransform) and stored == list(prior.names):
            constants = split_constants(prior)[0]
        if is_named(prior):
            self.named = Parameters(prior, cut_circles=True, fix_constants=not constants)
        self._x0 = x0
        if self.named:
            self.dim, prior = self.named.dim, Gaussian(0, 1)
        else:
            self.dim = _dimension(prior, x0)
        check_dimension(self.dim, "infer")  # before a label is made for each
        self.prior = prior_frame(prior, self.dim)
        self.shapes = self.named.shapes if self.named else {"x": (self.dim,)}
        self.labels = element_names(self.shapes)
        self.row_size = len(self.labels)
        self.varying = {k for k, label in enumerate(self.labels) if label not in constants}
        self.fixed = self.named.fixed if self.named else {}
        self.starts()

    def starts(self) -> Array:
        """The user's, a row each."""
        if self._x0 is None:
            return np.empty((0, self.dim))
        if self.named is None:
            return finite_array(self._x0, "x0").reshape(-1, self.dim)
        listed = self._x0 if isinstance(self._x0, list | tuple) else [self._x0]
        return np.array(list(map(self.named.coordinates, listed))).reshape(-1, self.dim)

    @property
    def circles(self) -> list[int]:
        """The coordinates that are circles."""
        maps = list(self.named.maps.values()) if self.named else []
        firsts = np.cumsum([0, *(one.size for one in maps)]).tolist()
        return [firsts[k] for k, one in enumerate(maps) if isinstance(one, CutCircle)]

    def cut_circles(self, cuts: Array) -> None:
        """Move each circle's cut to so many turns from its start."""
        maps, waiting = self.named.maps if self.named else {}, cuts.tolist()
        for name, one in maps.items():
            if isinstance(one, CutCircle):
                maps[name] = replace(one, cut=waiting.pop(0))

    def rows(self, points: Array) -> Array:
        return self.named.rows(points) if self.named else points

    def coordinates(self, rows: Array) -> Array:
        return self.named.coordinates_of_rows(rows) if self.named else rows

    def argument(self, row: Array) -> Any:
        """What a user's function is called with. It may change or keep it."""
        return self.named.argument_of_row(row) if self.named else row.copy()

    def arguments(self, rows: Array) -> Iterator[Any]:
        """The same for each row, with little work for each."""
        if self.named and self.named.names == self.labels:
            return (dict(zip(self.labels, row, strict=True)) for row in rows.tolist())
        return map(self.argument, rows)

    def batch(self, arguments: Sequence[Any]) -> Any:
        """What a vectorized function is called with: a point along each array's first axis."""
        if self.named is None:
            return np.array(arguments)
        names = [name for name in arguments[0] if name not in self.fixed]
        return arguments[0] | {name: np.array([p[name] for p in arguments]) for name in names}

    def show(self, row: Array) -> str:
        return show_named(self.argument(row) if self.named else {"x": row})

    def signature(self) -> dict[str, list[float]]:
        """Numbers that change when the prior does."""
        u = np.outer([-1.5, 0.3, 2.5], 1 + np.cos(np.arange(self.dim)) / 3)
        rows = self.rows(self.prior.centre + self.prior.colour(u)) if self.prior else u[:0]
        fixed = sorted((name, float(value)) for name, value in self.fixed.items())
        checksum = divmod(zlib.crc32(json.dumps(fixed).encode()), 2**16)
        free = {label: rows[:, k].tolist() for k, label in enumerate(self.labels)}
        return free | {"the fixed parameters": list(checksum)}

    def dataset(self, columns: Array, quantities: list[str]) -> xr.Dataset:
        """`columns` are rows on (chain, draw), each followed by the elements of `quantities`."""
        variables = named_variables(columns, self.shapes | shapes_of(quantities))
        dataset = variables if self.named else variables.rename(x_dim_0="dim")
        indices = {dim: np.arange(size) for dim, size in dataset.sizes.items()}
        return dataset.assign_coords(indices | fixed_coordinates(self.fixed, dataset))


def _in_order(prior: Mapping[str, Any], names: list[str]) -> dict[str, Any]:
    """These names trade places among themselves, and any others keep theirs."""
    waiting = [name for name in names if name in prior]
    order = [waiting.pop(0) if name in names else name for name in prior]
    return {name: prior[name] for name in order}


def _dimension(prior: Any, x0: Any) -> int:
    if x0 is not None:
        if isinstance(x0, Mapping):
            raise InputError("x0 is a dict, so the prior must be a dict of the same names")
        starts = np.atleast_1d(finite_array(x0, "x0"))
        if starts.size == 0 or starts.ndim > 2:
            raise InputError(f"x0 must be a vector, or a row a start, not of shape {starts.shape}")
        return starts.shape[-1]
    if prior is None:
        raise InputError("give a prior, or for a flat one a start x0")
    check_kind(prior)
    if not (shape := np.broadcast_shapes(prior.mean.shape, prior.cov.shape[:1])):
        raise InputError("the prior does not show the dimension: give x0, or a vector as its mean")
    return math.prod(shape)
