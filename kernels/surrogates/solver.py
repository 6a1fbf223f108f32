"""A likelihood in two parts: a costly solver's outputs, and a cheap function of them."""

from collections.abc import Callable
from typing import Protocol

from daslice.kernels.arrays import Array


class Solver(Protocol):
    """The outputs that have been paid for, flat and a row a point. It makes no solve."""

    columns: list[int]  # the coordinates that the outputs depend on; the others are nuisance
    has_fixed_noise: bool  # Gaussian, and the same at every point

    @property
    def size(self) -> int:
        """The number of outputs, or 0 until a solve or the data have shown it."""

    def outputs_at(self, points: Array) -> Array:
        """Those of earlier solves at these points' `columns`; NaN for none, or a failed one."""

    def log_likelihoods(self, outputs: Array, points: Array) -> Array:
        """Of any outputs, and -inf wherever that fails."""

    def on_span(self, offset: Array, basis: Array) -> Callable[[Array, Array], Array]:
        """The same for outputs `offset + scores @ basis`, as a function of scores and points."""

    def has_quick_spans(self, point: Array) -> bool:
        """Whether the time of such a function is the same for any number of outputs."""

    def noise(self, point: Array) -> Array | None:
        """Each output's sd, if the noise is Gaussian. NaN where the user's function fails."""

    def residuals(self, outputs: Array, points: Array) -> Array | None:
        """Under Gaussian noise, half their squares are the log-likelihood, but for a constant."""
