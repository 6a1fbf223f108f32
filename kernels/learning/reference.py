"""The law that a warm-up fits to the posterior: a Student-t, perhaps after a nonlinear map."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.learning.marginal_maps import MarginalMaps
from daslice.kernels.learning.student import draw_student, log_student
from daslice.kernels.learning.transport import TransportMap
from daslice.kernels.learning.warps import warp_of
from daslice.kernels.target.frame import Frame
from daslice.kernels.target.warp import Warp


@dataclass(frozen=True)
class Reference:
    """A Student-t in mapped coordinates. Methods take one point, or points along the last axis."""

    frame: Frame  # of z
    tail: float
    map: MarginalMaps | TransportMap | None = None  # x -> z

    @functools.cached_property
    def warp(self) -> Warp | None:
        """The map, as the compiled loop takes it."""
        return warp_of(self.map) if self.map else None

    def mapped(self, points: Array) -> tuple[Array, Any]:
        """z, and log |dx/dz|."""
        if self.warp is None:
            return points, 0.0
        z, log_jacobian = self.warp.to_reference(points.reshape(-1, points.shape[-1]))
        return z.reshape(points.shape), log_jacobian.reshape(points.shape[:-1])

    def whiten(self, points: Array) -> tuple[Array, Any]:
        """w, and log |dx/dw|."""
        z, log_jacobian = self.mapped(points)
        return self.frame.whiten(z), log_jacobian + self._log_volume

    def colour(self, w: Array) -> Array:
        z = self.frame.centre + self.frame.colour(w)
        if self.map is None:
            return z
        return self.map.from_reference(z.reshape(-1, z.shape[-1])).reshape(z.shape)

    def log_density(self, points: Array) -> Any:
        """Normalised."""
        w, log_jacobian = self.whiten(points)
        squares = w.dot(w) if w.ndim == 1 else (w * w).sum(axis=-1)
        return log_student(squares, w.shape[-1], self.tail) - log_jacobian

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        return self.colour(draw_student(count, len(self.frame.centre), self.tail, generator))

    @functools.cached_property
    def _log_volume(self) -> float:
        return self.frame.log_volume()
