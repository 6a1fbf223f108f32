"""A forward model in the sampler's coordinates: its stored outputs, and its cheap likelihood."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.surrogates.density import log_likelihoods_of
from daslice.kernels.target.failures import is_failure
from daslice.kernels.target.forward import ForwardModel
from daslice.kernels.target.noise import (
    GaussianModel,
    GaussianNoise,
    UnknownNoise,
    normal_log_densities,
)
from daslice.workflows.inference.model import InferredModel
from daslice.workflows.inference.table import EvaluationTable

_BLOCK = 2**17  # numbers, which stay in the processor's cache


class StoredSolver:
    """A `Solver` that reads the table of evaluations, so it makes no solve and counts no call."""

    def __init__(self, model: InferredModel, forward: ForwardModel, table: EvaluationTable) -> None:
        self._model, self._space, self._forward, self._table = model, model.space, forward, table
        self.columns = self._needed_columns()  # the other coordinates are nuisance
        self.has_fixed_noise = isinstance(forward, GaussianNoise)

    @property
    def size(self) -> int:
        """The number of outputs, or 0 until a solve or the data have shown it."""
        data = self._forward.data
        return self._model.extras_size if data is None else len(data)

    def outputs_at(self, points: Array) -> Array:
        """Those of earlier solves at these points' `columns`; NaN for none, or a failed one."""
        return self._table.at(self._space.rows(points), self.size)

    def log_likelihoods(self, outputs: Array, points: Array) -> Array:
        """Of any outputs, and -inf wherever that fails."""
        forward = self._forward
        if self.has_fixed_noise:
            with np.errstate(all="ignore"):
                values = forward.log_likelihoods(outputs, ())
            return np.where(values < math.inf, values, -math.inf)
        rows, values = self._space.rows(points), np.full(len(points), -math.inf)
        if not (inside := np.isfinite(rows).all(axis=1)).all():
            rows, outputs = rows[inside], outputs[inside]
        found = None
        if isinstance(forward, GaussianModel):
            found = self._or(None, forward.log_likelihoods, outputs, self._space.arguments(rows))
        if found is None:
            pairs = zip(outputs, self._space.arguments(rows), strict=True)
            with self._model.one_at_a_time, np.errstate(all="ignore"):
                found = [self._tried(-math.inf, forward.log_likelihood_at, *pair) for pair in pairs]
        values[inside] = found
        return np.where(values < math.inf, values, -math.inf)

    def on_span(self, offset: Array, basis: Array) -> Callable[[Array, Array], Array]:
        """The same for the outputs `offset + scores @ basis`, as a function of scores and points.

        Under one Gaussian noise level only the residuals' length matters, and a QR factor gives it.
        """
        forward = self._forward

        def in_full(scores: Array, points: Array) -> Array:
            cuts = range(0, len(points) or 1, rows := max(1, _BLOCK // len(offset)))
            blocks = ((scores[k : k + rows], points[k : k + rows]) for k in cuts)
            return np.concatenate([self.log_likelihoods(offset + s @ basis, p) for s, p in blocks])

        if isinstance(forward, GaussianNoise):
            residuals = forward.whitened(np.vstack([offset, forward.data + basis]), None)
        elif isinstance(forward, UnknownNoise):
            residuals = np.vstack([offset - forward.data, basis])
        else:
            return in_full
        factor = np.transpose(np.linalg.qr(residuals.T, mode="r"))

        def by_lengths(scores: Array, points: Array) -> Array:
            short = factor[0] + scores @ factor[1:]
            if isinstance(forward, GaussianNoise):
                return forward.log_likelihood_of(offset[:0]) + log_likelihoods_of(short)
            sd = self._noise_table(points) if self.has_quick_spans(points[0]) else None
            if sd is None or sd.shape[1] > 1:
                return in_full(scores, points)
            return np.fmax(normal_log_densities(short, sd, len(offset)), -math.inf)

        return lambda scores, points: by_lengths(scores, points) if len(points) else np.empty(0)

    def has_quick_spans(self, point: Array) -> bool:
        """Whether the time of such a function is the same for any number of outputs."""
        sd = self._noise_table(point[None])
        return self.has_fixed_noise or (sd is not None and sd.shape[1] == 1)

    def noise(self, point: Array) -> Array | None:
        """Each output's sd, if the noise is Gaussian. NaN where the user's function fails."""
        if not isinstance(self._forward, GaussianModel):
            return None
        p = self._space.argument(self._space.rows(point[None])[0])
        return self._or(np.full(self._forward.size, np.nan), self._forward.noise, p)

    def residuals(self, outputs: Array, points: Array) -> Array | None:
        """Under Gaussian noise, half their squares are the log-likelihood, but for a constant."""
        forward = self._forward
        if isinstance(forward, GaussianNoise):
            return forward.whitened(outputs, None)
        if not isinstance(forward, UnknownNoise):
            return None
        found = np.empty((len(points), forward.size + 1))
        with self._model.one_at_a_time, np.errstate(all="ignore"):
            for k, p in enumerate(self._space.arguments(self._space.rows(points))):
                found[k] = self._tried(np.nan, forward.residuals_at, outputs[k], p)
        return found

    def _noise_table(self, points: Array) -> Array | None:
        if not isinstance(self._forward, UnknownNoise):
            return None
        if not np.isfinite(rows := self._space.rows(points)).all():
            return None
        return self._or(None, self._forward.noise_table, self._space.arguments(rows))

    def _or(self, failed: Any, function: Callable[..., Any], *arguments: Any) -> Any:
        with self._model.one_at_a_time, np.errstate(all="ignore"):
            return self._tried(failed, function, *arguments)

    def _tried(self, failed: Any, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            if is_failure(error):  # these outputs may be ones that no solve would give
                return failed
            raise

    def _needed_columns(self) -> list[int]:
        """Under a prior's transform, a nuisance parameter's coordinate may move the others."""
        space, elements = self._space, self._model.costly_elements
        if len(elements) == len(space.labels) or space.named is None:
            return list(range(space.dim))
        sizes = {name: one.size for name, one in space.named.maps.items()}
        is_free = np.repeat([name in self._forward.nuisance for name in sizes], [*sizes.values()])
        probes = np.random.default_rng(0).normal(size=(8, space.dim))
        before = space.rows(probes)[:, elements]
        for column in np.flatnonzero(is_free):
            moved = space.rows(probes + 0.7 * (np.arange(space.dim) == column))[:, elements]
            is_free[column] = np.array_equal(moved, before, equal_nan=True)
        return np.flatnonzero(~is_free).tolist()
