"""The array type of the kernels, and the conversions that guard it."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.errors import DasliceWarning, InputError

Array = NDArray[np.float64]
Arrays = dict[str, NDArray[Any]]
Report = Callable[[str], None]

_PLAIN = {float, int, np.float64, np.float32, np.ndarray}


def _warn(text: str) -> None:
    warnings.warn(text, DasliceWarning, stacklevel=1)  # one place, so that it is shown once


def real_array(value: Any, name: str, report: Report = _warn) -> Array:
    """Copy `value` into a float64 array, with NaN where it is masked.

    Units that cancel are converted. Others are dropped, which `report` is told.
    """
    try:
        bare = _bare(value, name, report)
        if np.iscomplexobj(bare):
            raise TypeError("it is complex")
        return np.array(bare, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from None


def finite_array(value: Any, name: str) -> Array:
    """A `real_array` without NaN, infinities or masked entries."""
    array = real_array(value, name)
    if not np.isfinite(array).all():
        fault = "has masked entries:" if np.ma.is_masked(value) else "is"
        raise InputError(f"{name} must be finite, but {fault} {show(array)}")
    return array


def as_number(value: Any, name: str, report: Report = _warn) -> float:
    """Accept what a user's function may mean by one real number; see `real_array`."""
    if isinstance(value, tuple | list | dict) and len(value) > 1:
        raise InputError(
            f"{name} must return one number (give `quantity` a function for each other value to "
            f"record), but returned a {type(value).__name__} of {len(value)}"
        )
    array = np.asarray(_bare(value, name, report))
    if array.size != 1:
        raise InputError(f"{name} must return one number, but returned shape {array.shape}")
    if array.dtype.kind in "fiubOV":  # the last two: Decimal, mpmath and bfloat16, among others
        try:
            return float(array.item())
        except (TypeError, ValueError, OverflowError):
            pass
    raise InputError(f"{name} must return a real number, but returned {value!r}")


def _bare(value: Any, name: str, report: Report) -> Any:
    """Resolve what NumPy's conversion would silently discard: units and masks."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, list | tuple):
        return [_bare(item, name, report) for item in value]
    if hasattr(value, "dims") and hasattr(value, "data"):  # xarray wraps any of the others
        value = value.data
    if hasattr(value, "detach"):  # PyTorch
        return value.detach().tolist()
    unit = getattr(value, "unit", getattr(value, "units", None))
    if unit is not None and hasattr(value, "to"):  # Astropy, Pint and unyt
        try:
            value = value.to("")
        except Exception:  # each library has an error of its own
            report(f"The unit {unit} of {name} was dropped. Convert it to plain numbers yourself.")
        value = value.magnitude if hasattr(value, "magnitude") else value.value
    if hasattr(value, "mask") and hasattr(value, "filled"):
        return np.where(value.mask, np.nan, np.asarray(value.filled(0)))
    return value


def show(point: Array) -> str:
    return np.array2string(
        point, separator=", ", threshold=12, max_line_width=200, formatter={"all": "{:.10g}".format}
    )
