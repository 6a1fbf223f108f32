"""Whether a cheap likelihood reads labelled outputs by label or by position.

Earlier releases gave it a bare array, and functions that were written for that must keep working.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.arrays import as_number
from daslice.kernels.target.failures import is_domain_error
from daslice.kernels.target.labels import Labels, PartLabels

_AGREEMENTS = 20  # after which the two forms are no longer compared


class _Trial(NamedTuple):
    returned: Any = None
    value: float = math.nan
    error: Exception | None = None


class Reading:
    """The function gets both forms until their values tell which one it was written for."""

    def __init__(self) -> None:
        self.by: Literal["label", "position"] | None = None
        self.doubts: list[str] = []
        self._agreements = 0

    def call(self, function: Callable[[Any], Any], values: NDArray[Any], labels: Labels) -> Any:
        if isinstance(labels, PartLabels) and not labels.is_listed:  # which is never an array
            self.by = "label"
        if self.by == "position":
            return function(values)
        if self.by == "label":
            return function(labels.attach(values))
        if self._agreements >= _AGREEMENTS and not np.isnan(values).any():
            labelled = _tried(function, labels.attach(values.copy()))
            if labelled.error is None:
                return labelled.returned
        return self.compare(function, values, labels)

    def compare(self, function: Callable[[Any], Any], values: NDArray[Any], labels: Labels) -> Any:
        bare = _tried(function, values.copy())
        labelled = _tried(function, labels.attach(values.copy()))
        if bare.error and labelled.error:
            raise bare.error if is_domain_error(bare.error, has_worked=True) else labelled.error
        if bare.error or labelled.error:
            working = labelled if bare.error else bare
            if math.isfinite(working.value):
                self.by = "label" if bare.error else "position"
            return working.returned
        if np.isnan(values).any():  # the sums of pandas and xarray would skip these
            return bare.returned
        if _agree(bare, labelled) or (math.isnan(bare.value) and math.isnan(labelled.value)):
            self._agreements += math.isfinite(bare.value)
            return labelled.returned
        numbered = _tried(function, labels.by_position().attach(values.copy()))
        self.by = "position" if _agree(bare, numbered) else "label"
        self.doubts.append(
            f"The log-likelihood is {labelled.value:.6g} for the outputs with their labels, and "
            f"{bare.value:.6g} for the same outputs as a bare array. It is taken to read them by "
            f"{self.by}. To say which you mean, index them with .loc, or convert them with "
            "numpy.asarray."
        )
        return labelled.returned if self.by == "label" else bare.returned


def value_of(returned: Any) -> float:
    """The log-likelihood, without any derived values."""
    if isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[1], Mapping):
        returned = returned[0]
    return float(returned) if isinstance(returned, float) else as_number(returned, "log_likelihood")


def _tried(function: Callable[[Any], Any], outputs: Any) -> _Trial:
    try:
        returned = function(outputs)
        return _Trial(returned, value_of(returned))
    except Exception as error:
        return _Trial(error=error)


def _agree(one: _Trial, other: _Trial) -> bool:
    """Derived values count too."""
    if not math.isclose(one.value, other.value, rel_tol=1e-6, abs_tol=1e-9):
        return False
    if not (isinstance(one.returned, tuple) and isinstance(other.returned, tuple)):
        return True
    try:
        pairs = [(value, other.returned[1][name]) for name, value in one.returned[1].items()]
        return all(
            np.shape(a) == np.shape(b) and np.allclose(np.asarray(a), np.asarray(b), equal_nan=True)
            for a, b in pairs
        )
    except (KeyError, TypeError, ValueError):
        return False
