"""A solver's outputs, the data and the noise as plain arrays."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.errors import InputError
from daslice.kernels.target.failures import Incomplete

OUTPUTS = "the outputs of forward"


def numbers(value: Any, name: str, may_be_complex: bool = False) -> NDArray[Any]:
    """Plain doubles, with NaN for what is masked. NumPy would drop masks and units silently."""
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int, np.float64}:
        value = [numbers(part, name, may_be_complex) for part in value]
    inner = getattr(value, "data", None) if hasattr(value, "dims") else value  # of a DataArray
    for attribute in ("unit", "units"):
        if hasattr(type(inner), attribute) and (unit := getattr(inner, attribute)) is not None:
            raise InputError(
                f"{name} must be plain numbers, but the unit is '{unit}'. "
                "Convert the outputs, the data and the noise to one unit, and strip it."
            )
    if hasattr(value, "unmasked"):  # astropy's masks
        value = np.ma.array(value.unmasked, mask=value.mask)
    try:
        is_complex = np.iscomplexobj(value)
        if value is None or isinstance(value, Mapping) or (is_complex and not may_be_complex):
            raise TypeError(f"got {value!r:.60}")
        dtype = np.complex128 if is_complex else np.float64
        if np.ma.isMA(value):
            return np.ma.asarray(value, dtype=dtype).filled(math.nan)
        return np.asarray(value, dtype=dtype)
    except (TypeError, ValueError) as error:
        kind = "numbers" if may_be_complex else "real numbers"
        raise InputError(f"{name} must be {kind}, in one array: {error}") from None


def output_numbers(value: Any, name: str, may_be_complex: bool) -> NDArray[Any]:
    """The same for what a solve returned, which may have failed in whole or in part."""
    if value is None:
        raise Incomplete(f"{name} must be numbers, but the solve returned None")
    try:
        values = numbers(value, name, may_be_complex)
    except InputError:
        if not isinstance(value, list | tuple):
            raise
        shapes = sorted({output_numbers(part, name, may_be_complex).shape for part in value})
        raise Incomplete(
            f"{name} must be in one array, but their parts have the shapes {shapes[0]} and "
            f"{shapes[-1]}. Return parts of different lengths in a dict."
        ) from None
    if not values.size:
        raise Incomplete(f"{name} must hold at least one number")
    return values
