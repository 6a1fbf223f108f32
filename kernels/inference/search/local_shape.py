"""The posterior's shape about a point, from second differences over a standard deviation or two."""

import math

import numpy as np

from daslice.kernels.arrays import Array, show
from daslice.kernels.errors import SamplingError
from daslice.kernels.inference.search.landscape import Landscape
from daslice.kernels.learning.transport_start import stretched
from daslice.kernels.target.frame import Frame

FEW_DIMENSIONS = 12  # up to here, a climb on the exact level is cheap
MOST_PAIRED_DIMENSIONS = 40  # beyond, a Hessian costs more than the fit that would follow
_ENDLESS = 1e9  # times the start's size: under a flat prior, a shape this wide is improper


class LocalShape:
    """A point, with the best estimate so far of the posterior's curvature there."""

    def __init__(self, landscape: Landscape, value: float, frame: Frame) -> None:
        """`frame` is centred on the point, and is a first guess at the shape."""
        self.frame, self.value = frame, value
        self._landscape, self._dim = landscape, landscape.dim
        # In sd, of the differences. A wider span sees past larger jags, but in many dimensions its
        # errors add up.
        self._span = 2.0 if self._dim <= FEW_DIMENSIONS else 1.0

    def take_shape(self, must_end: bool = False) -> Array:
        """From wide second differences. Returns how far the mixed ones have stretched it."""
        up, down = self.scale_axes(12 if must_end else 4, must_end)
        return self._pair_axes(up, down) if self._dim <= MOST_PAIRED_DIMENSIONS else np.ones(1)

    def scale_axes(self, rounds: int, must_end: bool = False) -> tuple[Array, Array]:
        """Stretch each axis until it is one sd long. Returns the falls at both ends of the span.

        They are infinite for an axis that was stretched after the last look.
        """
        dim = self._dim
        falls, unsettled, last = np.zeros((2, dim)), np.arange(dim), np.ones(dim)
        for _ in range(rounds):
            axes = self._span * np.eye(dim)[unsettled]
            falls[:, unsettled] = self.value - self.at(np.vstack([axes, -axes])).reshape(2, -1)
            # Beside a wall or a jump, the gentler side tells the scale.
            gentle, both = np.abs(falls.min(axis=0)), np.abs(falls.sum(axis=0))
            curvature = np.minimum(both, np.where(np.isinf(both), 2, 8) * gentle) / self._span**2
            stretch = np.clip(np.maximum(curvature, 1e-9) ** -0.5, 0.03, 10)
            stretch[np.isinf(curvature)] = 0.25
            has_turned = (last < 1) & (stretch == 10)
            stretch[has_turned | (np.abs(np.log(stretch)) < math.log(2))] = 1.0
            stretch[np.setdiff1d(np.arange(dim), unsettled)] = 1.0
            before = self.frame
            self._stretch(np.eye(dim), stretch)
            grown = np.linalg.norm(before.whiten_directions(self.frame.colour(np.eye(dim))), axis=1)
            unsettled, last = (
                np.flatnonzero((stretch != 1) & (np.abs(np.log(grown)) > 0.3)),
                stretch,
            )
            if not len(unsettled):
                break
        if must_end:
            self._refuse_if_endless(last)
        falls[:, unsettled] = np.inf
        return falls[0], falls[1]

    def at(self, steps: Array) -> Array:
        return self.evaluate(self.frame.centre + self.frame.colour(steps))

    def evaluate(self, points: Array) -> Array:
        raise NotImplementedError

    def _refuse_if_endless(self, last_stretch: Array) -> None:
        if self._landscape.prior is not None:
            return
        axes = self.frame.colour(np.eye(self._dim))
        # Along an oblique ridge, rounding ends the stretching long before the twelfth round.
        is_oblique = np.linalg.cond(axes / self.frame.scales()) > _ENDLESS
        if last_stretch.max() == 10 or is_oblique:
            direction = axes[np.linalg.norm(axes / self._landscape.reach, axis=1).argmax()]
            raise SamplingError(
                f"the log-likelihood does not fall from x = {show(self.frame.centre)} in the "
                f"direction {show(direction / np.abs(direction).max())}, so under a flat prior "
                "the posterior is improper, or x0 lies on a plateau. Give a prior, or a better x0."
            )

    def _pair_axes(self, up: Array, down: Array) -> Array:
        is_open, steps = np.isfinite(up + down), self._span * np.eye(self._dim)
        i, j = np.nonzero(np.triu(np.outer(is_open, is_open), 1))
        precision = np.diag(np.where(is_open, up + down, self._span**2))
        if len(i):
            mixed = self.value - self.at(steps[i] + steps[j]) - up[i] - up[j]
            limit = np.sqrt(np.abs(precision[i, i] * precision[j, j]))
            mixed = np.where(np.isfinite(mixed), np.clip(mixed, -limit, limit), 0.0)
            precision[i, j] = precision[j, i] = mixed
        precisions, axes = np.linalg.eigh(precision / self._span**2)
        stretch = np.maximum(np.abs(precisions), 0.01) ** -0.5
        self._stretch(axes, stretch)
        return stretch

    def _stretch(self, axes: Array, stretch: Array) -> Array:
        """Returns the new axes in the old coordinates, a column each."""
        old, free = self.frame, stretched(self.frame, self.frame.centre, axes, stretch)
        self.frame = self._landscape.within_prior(free)
        if self.frame is free:
            return axes * stretch @ axes.T
        return old.whiten_directions(self.frame.factor.T).T
