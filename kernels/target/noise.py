"""A forward model under Gaussian noise, whose level is fixed or depends on the parameters."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg

from daslice.kernels.arrays import Array
from daslice.kernels.errors import InputError
from daslice.kernels.target.forward import ForwardModel, OutputForm, copied
from daslice.kernels.target.labels import ArrayLabels, Axis, Labels, has_labels, joined, labels_of
from daslice.kernels.target.matching import Matching
from daslice.kernels.target.numbers import OUTPUTS, numbers

Values = ArrayLike | Mapping[Any, Any]

_SD, _COV = Matching("sd", is_noise=True), Matching("cov", is_noise=True)
_FLOAT = np.dtype(np.float64)
_LOWEST_NOISE = 40.0  # in the log, below the largest datum: rounding hides any lower one
_LOG_ROOT_TAU = 0.5 * math.log(math.tau)


@overload
def gaussian_noise(
    forward: Callable[[Any], Values],
    data: Values,
    sd: Values | None = None,
    *,
    cov: ArrayLike | None = None,
    nuisance: Iterable[str] = (),
) -> "GaussianNoise": ...
@overload
def gaussian_noise(
    forward: Callable[[Any], Values],
    data: Values,
    sd: Callable[[Any], Values],
    *,
    nuisance: Iterable[str] = (),
) -> "UnknownNoise": ...
def gaussian_noise(
    forward: Callable[[Any], Values],
    data: Values,
    sd: Values | Callable[[Any], Values] | None = None,
    *,
    cov: ArrayLike | None = None,
    nuisance: Iterable[str] = (),
) -> "GaussianModel":
    """The normalised log-likelihood of `data` = forward(p) + Gaussian noise.

    `sd` is one number, an array that broadcasts to the data, or a function of p that returns
    either. Give a fixed covariance matrix as `cov` instead. Masked data are left out. Of complex
    data, the real and the imaginary part each have this noise, independently.

    Data may be a pandas or xarray object, or a dict of series, in which NaN marks a gap. Outputs
    and noise are then paired with them by label, wherever both have labels.

    `nuisance` names the parameters that only `sd` needs: `forward` does not get them. Where all
    levels have this form, daslice learns a coarse solver's error on the outputs, which saves many
    exact evaluations.
    """
    if (sd is None) == (cov is None):
        raise InputError("give the noise as either sd or cov, and not both")
    if callable(cov):
        raise InputError("cov must be a fixed matrix. For one that varies, use forward_model.")
    if callable(sd):
        return UnknownNoise(forward, data, sd, nuisance)
    return GaussianNoise(forward, data, sd, cov, nuisance)


class GaussianModel(ForwardModel):
    """The data, and how outputs are matched to them."""

    _is_complex = False
    _labels: Labels | None = None  # of the data
    not_in_fingerprints = ("_labels",)  # stored ones lack them, and a change shows in the values

    def __init__(self, forward: Any, data: Any, nuisance: Any) -> None:
        super().__init__(forward, nuisance)
        values = joined(data, "data", functools.partial(numbers, may_be_complex=True))
        if np.iscomplexobj(values):
            self._is_complex = True
        self._shape = values.shape
        masked = np.ma.getmaskarray(data).ravel() if np.ma.isMA(data) else np.zeros(0, bool)
        if has_labels(data):
            self._labels, masked = labels_of(data), np.isnan(values).ravel()
        self._seen = np.flatnonzero(~masked) if masked.any() else None
        self._data = self._flat(values.ravel())
        if not self._data.size:
            raise InputError("data must hold at least one measurement")
        if not np.isfinite(self._data).all():
            raise InputError("data must be finite. Mask the gaps with numpy.ma.masked_invalid.")

    @property
    def size(self) -> int:
        """The number of residuals."""
        return len(self._data)

    @property
    def data(self) -> Array:
        return self._data

    @property
    def layout(self) -> OutputForm:
        dtype = np.dtype(np.complex128 if self._is_complex else np.float64)
        return OutputForm(shape=list(self._shape), dtype=dtype.str)

    def solve(self, p: Any) -> Array:
        return self._flat_outputs(self._forward(copied(p))).copy()

    def _flat_outputs(self, outputs: Any) -> Array:
        plain = type(outputs) is np.ndarray and outputs.dtype is _FLOAT and not self._is_complex
        if plain and self._seen is None and outputs.shape == self._data.shape:
            return outputs
        matching = Matching(OUTPUTS, may_be_complex=self._is_complex)
        return self._flat(matching.arranged(outputs, self._wanted))

    @property
    def _wanted(self) -> Labels:
        return self._labels or ArrayLabels(tuple(map(Axis, self._shape)))

    def _flat(self, values: NDArray[Any]) -> Array:
        dtype = np.complex128 if self._is_complex else np.float64
        return self._observed(values).astype(dtype).view(np.float64)

    def _flat_sd(self, sd: Any) -> Array:
        return np.repeat(self._observed(_SD.arranged(sd, self._wanted)), 1 + self._is_complex)

    def _observed(self, values: NDArray[Any]) -> NDArray[Any]:
        return values if self._seen is None else values[self._seen]


class GaussianNoise(GaussianModel):
    """Fixed noise. Stored fingerprints cover this name, and the attributes in their order."""

    def __init__(self, forward: Any, data: Any, sd: Any, cov: Any, nuisance: Any = ()) -> None:
        super().__init__(forward, data, nuisance)
        self._root = None if cov is None else self._cholesky(cov)
        self._sd = self._standard_deviations(sd) if self._root is None else np.diag(self._root)
        self._constant = -float(np.log(self._sd * math.sqrt(2 * math.pi)).sum())

    def __call__(self, x: Any) -> float:
        return self.log_likelihood_of(self.residuals(x))

    def residuals(self, x: Any) -> Array:
        """(outputs - data) / sd, which is standard normal under the noise."""
        return self.whitened(self._flat_outputs(self._forward(x)), x)

    def log_likelihood_of(self, residuals: Array) -> float:
        return self._constant - 0.5 * float(residuals.dot(residuals))

    def log_likelihood_at(self, outputs: Array, p: Any) -> float:
        return self.log_likelihood_of(self.whitened(outputs, p))

    def log_likelihoods(self, outputs: Array, arguments: Iterable[Any]) -> Array:
        residuals = self.whitened(outputs, None)
        return self._constant - 0.5 * np.einsum("ij,ij->i", residuals, residuals)

    def noise(self, p: Any) -> Array:
        if self._root is None:
            return self._sd.copy()
        return np.sqrt(np.einsum("ij,ij->i", self._root, self._root))

    def whitened(self, outputs: Array, p: Any) -> Array:
        errors = outputs - self._data
        if self._root is None:
            return errors / self._sd
        solved = linalg.solve_triangular(self._root, errors.T, lower=True, check_finite=False).T
        # The solve would turn an infinite output, whose likelihood is 0, into NaN.
        return np.where(np.isfinite(errors).all(axis=-1, keepdims=True), solved, errors)

    def _standard_deviations(self, sd: Any) -> Array:
        values = self._flat_sd(sd)
        if (wrong := ~((values > 0) & (values < math.inf))).any():
            raise InputError(f"sd must be positive and finite, but holds {values[wrong][0]:g}")
        return values

    def _cholesky(self, cov: Any) -> Array:
        matrix, size = numbers(cov, "cov"), math.prod(self._shape)
        labels = self._labels
        if has_labels(cov) and isinstance(labels, ArrayLabels) and len(labels.axes) == 1:
            axis = Axis(size, index=labels.axes[0].index)
            matrix = _COV.arranged(cov, ArrayLabels((axis, axis), labels.kind)).reshape(size, size)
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
            root = linalg.cholesky(matrix, lower=True)
        except linalg.LinAlgError:
            raise InputError("cov must be positive definite") from None
        return np.asfortranarray(np.kron(root, np.eye(2)) if self._is_complex else root)


class UnknownNoise(GaussianModel):
    """Independent noise, whose sd is a function of the parameters."""

    def __init__(self, forward: Any, data: Any, sd: Any, nuisance: Any) -> None:
        super().__init__(forward, data, nuisance)
        self._sd_at = sd

    def log_likelihood_at(self, outputs: Array, p: Any) -> float:
        errors = (outputs - self._data)[None]
        return float(normal_log_densities(errors, self._checked_sd(p), self.size)[0])

    def log_likelihoods(self, outputs: Array, arguments: Iterable[Any]) -> Array:
        """NaN where an sd is negative or NaN."""
        return normal_log_densities(outputs - self._data, self.noise_table(arguments), self.size)

    def noise_table(self, arguments: Iterable[Any]) -> Array:
        """A row of sd for each p, with one column if all outputs share it. It is not checked."""
        rows = [self._sd(p) for p in arguments]
        sd = np.empty((len(rows), max(map(np.size, rows), default=1)))
        for index, row in enumerate(rows):
            sd[index] = row
        return sd

    def residuals(self, p: Any) -> Array:
        return self.residuals_at(self._flat_outputs(self._forward(copied(p))), p)

    def residuals_at(self, outputs: Array, p: Any) -> Array:
        """With one more at the end, so that half their squares are all of the log-likelihood.

        It holds the noise's normalisation, above a constant (Raue et al. 2015).
        """
        sd = self._checked_sd(p)
        least = math.log(float(np.abs(self._data).max()) or 1.0) - _LOWEST_NOISE
        logs = max(float(np.log(sd).mean()) - least, 0.0)
        return np.append((outputs - self._data) / sd, math.sqrt(2 * self.size * logs))

    def noise(self, p: Any) -> Array:
        return np.broadcast_to(self._checked_sd(p), self.size).copy()

    def whitened(self, outputs: Array, p: Any) -> Array:
        return (outputs - self._data) / self._checked_sd(p)

    def _sd(self, p: Any) -> float | Array:
        """One number for all outputs, or one for each."""
        sd = self._sd_at(p)
        return sd if isinstance(sd, float) else self._flat_sd(sd)

    def _checked_sd(self, p: Any) -> Array:
        sd = np.atleast_1d(self._sd(p))
        if not (lowest := sd.min()) >= 0:
            # Not an InputError, so that far out in a tail it is forgiven, as a NaN is.
            raise ArithmeticError(
                f"sd must be positive, but the function returned {lowest:g}. "
                "Give a noise level a prior on the positive numbers, such as a log-uniform one."
            )
        return sd


def normal_log_densities(errors: Array, sd: Array, size: int) -> Array:
    """Of each row of `size` errors. The last axis of `sd` may have one element for them all.

    Then any other rows of the same lengths may stand in for the errors.
    """
    with np.errstate(all="ignore"):
        residuals = errors / sd
        log_scales = np.log(sd).sum(axis=-1) * (size // sd.shape[-1]) + size * _LOG_ROOT_TAU
        values = -0.5 * np.einsum("ij,ij->i", residuals, residuals) - log_scales
    # An sd underflows to 0 far out in a prior's tail, where the density's limit is 0.
    return np.where(sd.min(axis=-1) == 0, -math.inf, values)
