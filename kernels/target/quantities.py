"""Quantities of interest: the functions f whose posterior means are wanted."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from daslice.kernels.arrays import Array, as_number, show
from daslice.kernels.errors import InputError, SamplingError

Quantity = Callable[[Array], Any] | Mapping[str, Callable[[Array], Any]] | None

DEFAULT_NAME = "f"
_RESERVED = re.compile(
    r"x|chain|draw|dim|state_draw|level|(level|exact|approx|failed|burn_in_exact)_evals|doubts"
    r"|(cpu|wall|burn_in_cpu)_time|.*_control"
)


@dataclass(frozen=True)
class Vectorised:
    """A quantity that takes a state a row."""

    rows: Callable[[Array], Array]

    def __call__(self, x: Array) -> float:
        return float(self.rows(np.asarray(x, dtype=np.float64)[None])[0])


def _first_coordinate(states: Array) -> Array:
    return states[:, 0]


class Quantities:
    """A function, a dict of functions, or a function that returns a dict, as named columns."""

    def __init__(self, quantity: Quantity, x0: Array) -> None:
        self._quantity = Vectorised(_first_coordinate) if quantity is None else quantity
        functions = quantity.values() if isinstance(quantity, Mapping) else [self._quantity]
        if not functions or not all(map(callable, functions)):
            raise InputError("quantity must be a function of x, or a dict of named functions")
        self.names = list(self._values_at(x0))
        for name in self.names:
            if not (isinstance(name, str) and re.fullmatch(r"[^\W\d_][\w .-]*", name)):
                raise InputError(
                    f"a quantity's name must start with a letter and hold only letters, digits, "
                    f"spaces and ._- : {name!r}"
                )
            if _RESERVED.fullmatch(name):
                raise InputError(f"results use the name {name!r}: call the quantity something else")
        self(x0[None], slice(None))

    def __call__(self, states: Array, wanted: slice) -> Array:
        """The quantities at states[wanted], a column each.

        A vectorised quantity sees all rows, since BLAS may round by the shape of its input.
        """
        if isinstance(self._quantity, Vectorised):
            values = np.array(self._quantity.rows(states)[wanted, None])
        else:
            values = np.array([self._row(x) for x in states[wanted]])
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            raise SamplingError(
                f"the quantity {self.names[column]!r} is {values[row, column]} "
                f"at x = {show(states[wanted][row])}"
            )
        return values

    def _row(self, x: Array) -> list[float]:
        values = self._values_at(x)
        return [
            value if isinstance(value := values[name], float) else as_number(value, "a quantity")
            for name in self.names
        ]

    def _values_at(self, x: Array) -> Mapping[str, Any]:
        if not callable(self._quantity):
            return {name: function(x.copy()) for name, function in self._quantity.items()}
        value = self._quantity(x.copy())
        return value if isinstance(value, dict) else {DEFAULT_NAME: value}
