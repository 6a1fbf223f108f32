"""The array type of the kernels, and the conversions that guard it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.errors import InputError

Array = NDArray[np.float64]
Arrays = dict[str, NDArray[Any]]


def finite_array(value: Any, name: str) -> Array:
    """Copy `value` into a float64 array, or say why it cannot be one."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        array = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but is {show(array)}")
    return array


def as_number(value: Any, name: str) -> float:
    """Accept what a user's function may mean by one real number."""
    array = np.asarray(value)
    if array.size != 1:
        raise InputError(f"{name} must return one number, but returned shape {array.shape}")
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must return a real number, but returned {value!r}")
    return float(array.item())


def show(point: Array) -> str:
    return np.array2string(
        point, separator=", ", threshold=12, max_line_width=200, formatter={"all": "{:.10g}".format}
    )
