"""Stand-ins for exact evaluations: a user's approximation, plus its learnt error."""

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.surface import Surface
from daslice.kernels.learning.polynomial import fit_polynomial
from daslice.kernels.target.frame import Frame

_TOLERATED = 0.15  # the standard deviation of the error that the correction may leave
_DEPTH = 8.0


class Hints:
    def __init__(self, cheap: Surface, points: Array, values: Array, frame: Frame) -> None:
        """`values` are those of `cheap` at `points`."""
        self._cheap, self._frame = cheap, frame
        self._points, self._values = points[values > -np.inf], values[values > -np.inf]
        self._at_exact = np.empty(0)

    def __call__(self, points: Array, values: Array) -> tuple[Array, Array]:
        """Given all exact values so far, none or all of the cheap ones, corrected."""
        if len(new := points[len(self._at_exact) :]):
            self._at_exact = np.concatenate([self._at_exact, self._cheap(new)])
        none, dim = (points[:0], values[:0]), points.shape[1]
        high = values > values.max() - _DEPTH - dim
        errors = values[high] - self._at_exact[high]
        if not np.isfinite(errors).all() or np.any(np.isinf(values) & (self._at_exact > -np.inf)):
            return none  # the supports differ
        w = self._frame.whiten(points[high])
        fits = [fit for degree in range(3) if (fit := fit_polynomial(w, errors, degree))]
        best = min(fits, key=lambda fit: fit.unexplained, default=None)
        if best is None or best.unexplained > _TOLERATED**2:
            return none
        return self._points, self._values + best(self._frame.whiten(self._points))
