"""A log-likelihood whose outputs daslice can see: a forward model under Gaussian noise."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from daslice.kernels.arrays import Array
from daslice.kernels.errors import InputError

_FLOAT = np.dtype(np.float64)


def gaussian_noise(
    forward: Callable[[Any], ArrayLike],
    data: ArrayLike,
    sd: ArrayLike | None = None,
    *,
    cov: ArrayLike | None = None,
) -> "GaussianNoise":
    """The normalised log-likelihood of `data` = forward(x) + Gaussian noise.

    `sd` is one number, or one for each output. Give a covariance matrix as `cov` instead.
    Masked data are left out. Where all levels have this form, daslice learns a coarse solver's
    error on the outputs, which saves many exact evaluations.
    """
    return GaussianNoise(forward, data, sd, cov)


class GaussianNoise:
    def __init__(self, forward: Any, data: Any, sd: Any, cov: Any) -> None:
        if not callable(forward):
            raise InputError(f"forward must be a function of x, not {type(forward).__name__}")
        if (sd is None) == (cov is None):
            raise InputError("give the noise as either sd or cov, and not both")
        self.forward = forward
        self._has_outputs = callable(getattr(forward, "outputs", None))
        values = _numbers(data, "data")
        self._shape = values.shape
        masked = np.ma.getmaskarray(data).ravel() if np.ma.isMA(data) else np.zeros(0, bool)
        self._seen = np.flatnonzero(~masked) if masked.any() else None
        self._data = self._observed(values.ravel()).copy()
        if not self._data.size:
            raise InputError("data must hold at least one measurement")
        if not np.isfinite(self._data).all():
            raise InputError("data must be finite. Mask the gaps with numpy.ma.masked_invalid.")
        self._root = None if cov is None else self._cholesky(cov)
        self._sd = self._standard_deviations(sd) if self._root is None else np.diag(self._root)
        self._constant = -float(np.log(self._sd * math.sqrt(2 * math.pi)).sum())

    @property
    def size(self) -> int:
        """The number of residuals."""
        return len(self._data)

    @property
    def external(self) -> bool:
        return bool(getattr(self.forward, "external", False))

    def __call__(self, x: Any) -> float:
        return self.log_likelihood_of(self.residuals(x))

    def residuals(self, x: Any) -> Array:
        """(outputs - data) / sd, which is standard normal under the noise."""
        outputs = self.forward.outputs(x) if self._has_outputs else self.forward(x)
        plain = type(outputs) is np.ndarray and outputs.dtype is _FLOAT
        if not (plain and self._seen is None and outputs.shape == self._data.shape):
            name = "the outputs of forward"
            outputs = self._one_for_each(_numbers(outputs, name), name)
        if self._root is None or not np.isfinite(outputs).all():
            return (outputs - self._data) / self._sd
        return linalg.solve_triangular(
            self._root, outputs - self._data, lower=True, check_finite=False
        )

    def log_likelihood_of(self, residuals: Array) -> float:
        return self._constant - 0.5 * float(residuals.dot(residuals))

    def _observed(self, values: Array) -> Array:
        return values if self._seen is None else values[self._seen]

    def _one_for_each(self, values: Array, name: str) -> Array:
        tables = [[n for n in shape if n != 1] for shape in (values.shape, self._shape)]
        turned = min(map(len, tables)) > 1 and tables[0] != tables[1]
        if values.size != math.prod(self._shape) or turned:
            raise InputError(
                f"{name} must match data, of shape {self._shape}, but the shape is {values.shape}"
            )
        return self._observed(values.ravel())

    def _standard_deviations(self, sd: Any) -> Array:
        values = _numbers(sd, "sd")
        if values.ndim == 0:
            values = np.full(self._shape, values)
        values = self._one_for_each(values, "sd").copy()
        if (wrong := ~((values > 0) & (values < math.inf))).any():
            raise InputError(f"sd must be positive and finite, but holds {values[wrong][0]:g}")
        return values

    def _cholesky(self, cov: Any) -> Array:
        matrix, size = _numbers(cov, "cov"), math.prod(self._shape)
        if matrix.shape != (size, size):
            raise InputError(
                f"cov must be {size} × {size} to match data, but its shape is {matrix.shape}"
            )
        matrix = self._observed(self._observed(matrix).T)
        if not (np.isfinite(matrix).all() and (np.diag(matrix) > 0).all()):
            raise InputError("cov must be finite, with positive variances")
        scales = np.sqrt(np.diag(matrix))
        if (np.abs(matrix - matrix.T) > 1e-8 * np.outer(scales, scales)).any():
            raise InputError("cov must be symmetric")
        try:
            return np.asfortranarray(linalg.cholesky(matrix, lower=True))
        except linalg.LinAlgError:
            raise InputError("cov must be positive definite") from None


def _numbers(value: Any, name: str) -> Array:
    """Plain floats, with NaN for what is masked. NumPy would drop masks and units silently."""
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int, np.float64}:
        value = [_numbers(part, name) for part in value]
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
        if value is None or np.iscomplexobj(value):
            raise TypeError(f"got {value!r:.60}")
        if np.ma.isMA(value):
            return np.ma.asarray(value, dtype=np.float64).filled(math.nan)
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers: {error}") from None
