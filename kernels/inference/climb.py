"""From one start to a mode and its shape, by quasi-Newton steps on finite differences.

All differences are taken along the axes of the present guess of the posterior's shape, so no unit
of the user's matters.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daslice.kernels.arrays import Array, show
from daslice.kernels.errors import SamplingError
from daslice.kernels.inference.surface import Surface
from daslice.kernels.learning.bend_start import stretched
from daslice.kernels.target.frame import Frame

_STEP = 0.01  # in standard deviations: large enough for a solver's own noise
_ARRIVED = 0.02  # a squared gradient
_MOST_PAIRED_DIMENSIONS = 40


class Mode(NamedTuple):
    frame: Frame  # Laplace's approximation
    value: float

    @property
    def log_mass(self) -> float:
        return self.value + self.frame.log_volume()

    def holds(self, x: Array, value: float) -> bool:
        """Whether a climb that is at x would end here."""
        squares = float((self.frame.whiten(x) ** 2).sum())
        near = squares < 7 + 2 * len(x)
        return near and self.value - squares - 1 < value < self.value + 0.5 - squares / 8


class Climber:
    def __init__(
        self, surface: Surface, x: Array, value: float, shape: Frame, reach: Array
    ) -> None:
        """`reach` is a step, for each coordinate, that leads to no absurd point."""
        self._surface, self._reach, self._radius = surface, reach, 2.0
        self.frame, self.value = Frame(x, shape.factor, shape.inverse), value
        self.has_joined = False
        self._trusted = shape.scales()
        self.points, self.values = [x[None]], [np.array([value])]  # those worth learning from
        self.calls, self._has_outputs, self._step = 0, False, _STEP
        self._residuals: dict[bytes, Array] = {}  # of the line search's points

    @property
    def mode(self) -> Mode:
        return Mode(self.frame, self.value)

    def joins(self, known: Sequence[Mode]) -> bool:
        return self.has_joined or any(m.holds(self.frame.centre, self.value) for m in known)

    def is_known(self, known: Sequence[Mode]) -> bool:
        """A surer and costlier test than `joins`."""
        x = self.frame.centre
        nearest = sorted(known, key=lambda mode: float(np.linalg.norm(mode.frame.whiten(x))))[:2]
        return self.joins(known) or any(self.same_hill(self.mode, mode) for mode in nearest)

    def same_hill(self, lower: Mode, higher: Mode) -> bool:
        """Whether no valley lies on the straight way from one to the other."""
        start, way = lower.frame.centre, higher.frame.centre - lower.frame.centre
        if lower.value > higher.value + 0.5:
            return False
        if higher.holds(start, lower.value):
            return True
        level = min(lower.value, higher.value) - 0.5
        steps = (self.frame.whiten((start + share * way)[None]) for share in (0.5, 0.15, 0.8))
        return all(self._at(step)[0] > level for step in steps)

    def ascend(self, known: Sequence[Mode]) -> None:
        """Climb until the gradient is small, or a known mode is near."""
        gradient, rescues = self._gradient(), 2
        best, heights = max((mode.value for mode in known), default=-math.inf), [self.value]
        for count in range(100 + 10 * len(gradient)):
            if not gradient @ gradient > _ARRIVED:
                return
            step = self._line_search(gradient)
            heights.append(self.value)
            gap = best - self.value
            is_hopeless = count > 8 + len(gradient) and gap > max(
                100, 10 * (heights[-1] - heights[-6])
            )
            if is_hopeless or (step is None and not rescues):
                return
            # Once it is as high as typical draws are, learning would find what else is near.
            is_high = count % 2 and gap < 2 + len(gradient) / 2
            if self.is_known(known) if is_high else self.joins(known):
                self.has_joined = True
                return
            if step is None:  # noise, a kink or a wall: wide differences see past all three
                rescues, self._step = rescues - 1, 0.2
                up, down = self.scale_axes(3)
                is_open = np.isfinite(up + down)
                gradient = np.where(
                    is_open, (down - up) / 2, np.maximum(-up, 0) + np.minimum(down, 0)
                )
                continue
            before, gradient = gradient, self._gradient()
            if not self._has_outputs:
                gradient = self._update_shape(step, before - gradient, gradient)

    def measure(self, known: Sequence[Mode]) -> None:
        """Take the shape from differences of about one standard deviation, and climb on by it."""
        dim = len(self._reach)
        for _ in range(0 if self._has_outputs else 4 if dim <= 12 else 1):
            up, down = self.scale_axes(12, must_end=True)
            stretch = self._pair_axes(up, down) if dim <= _MOST_PAIRED_DIMENSIONS else np.ones(1)
            before, self._trusted = self.value, self.frame.scales()
            self.ascend(known)
            settled = self.value < before + 1 and np.abs(np.log(stretch)).max() < math.log(3)
            if settled or self.joins(known):
                return
        if self._has_outputs:
            self.scale_axes(12, must_end=True)

    def scale_axes(self, rounds: int, must_end: bool = False) -> tuple[Array, Array]:
        """Stretch each axis until the log-density falls by about a half at both of its ends.

        Returns those falls, where the axes are no longer stretched after the last look.
        """
        dim = len(self._reach)
        falls, unsettled, last = np.zeros((2, dim)), np.arange(dim), np.ones(dim)
        for _ in range(rounds):
            axes = np.eye(dim)[unsettled]
            falls[:, unsettled] = self.value - self._at(np.vstack([axes, -axes])).reshape(2, -1)
            # Beside a bound, the open side alone tells the scale.
            one_side = np.isinf(falls).sum(axis=0) == 1
            curvature = np.abs(np.where(one_side, 2 * falls.min(axis=0), falls.sum(axis=0)))
            stretch = np.clip(np.maximum(curvature, 1e-9) ** -0.5, 0.03, 10)
            stretch[np.isinf(curvature)] = 0.25
            at_a_wall = (last < 1) & (stretch == 10)
            stretch[at_a_wall | (np.abs(np.log(stretch)) < math.log(2))] = 1.0
            stretch[np.setdiff1d(np.arange(dim), unsettled)] = 1.0
            self._stretch(np.eye(dim), stretch)
            unsettled, last = np.flatnonzero(stretch != 1), stretch
            if not len(unsettled):
                break
        if must_end and last.max() == 10 and self._surface.prior is None:
            direction = self.frame.colour(np.eye(dim)[last.argmax()])
            raise SamplingError(
                f"the log-likelihood does not fall from x = {show(self.frame.centre)} in the "
                f"direction {show(direction / np.abs(direction).max())}, so under a flat prior "
                "the posterior is improper, or x0 lies on a plateau. Give a prior, or a better x0."
            )
        falls[:, unsettled] = np.inf
        return falls[0], falls[1]

    def _pair_axes(self, up: Array, down: Array) -> Array:
        dim, is_open = len(up), np.isfinite(up + down)
        i, j = np.nonzero(np.triu(np.outer(is_open, is_open), 1))
        precision = np.diag(np.where(is_open, up + down, 1.0))
        if len(i):
            mixed = self.value - self._at(np.eye(dim)[i] + np.eye(dim)[j]) - up[i] - up[j]
            limit = np.sqrt(np.abs(precision[i, i] * precision[j, j]))
            mixed = np.where(np.isfinite(mixed), np.clip(mixed, -limit, limit), 0.0)
            precision[i, j] = precision[j, i] = mixed
        precisions, axes = np.linalg.eigh(precision)
        stretch = np.maximum(np.abs(precisions), 0.01) ** -0.5
        self._stretch(axes, stretch)
        return stretch

    def _at(self, steps: Array) -> Array:
        self.points.append(self.frame.centre + self.frame.colour(steps))
        values, residuals = self._surface.with_residuals(self.points[-1])
        self.values.append(values)
        if residuals is not None and len(steps) == 1:
            self._residuals[self.points[-1].tobytes()] = residuals[0]
        self.calls += len(steps)
        return self.values[-1]

    def _gradient(self) -> Array:
        x, dim = self.frame.centre, len(self._reach)
        steps = self.frame.colour(self._step * np.eye(dim))
        values, residuals = self._surface.with_residuals(x + steps)
        gradient, walled = (values - self.value) / self._step, np.isinf(values)
        self.calls += dim + int(walled.sum())
        if walled.any():
            backward = (self.value - self._surface(x - steps[walled])) / self._step
            gradient[walled] = np.minimum(backward, 0.0)
        self._has_outputs = residuals is not None and not walled.any()
        if residuals is None or not self._has_outputs:
            return gradient
        # Gauss-Newton: the same evaluations give the curvature too.
        here = self._residuals.get(x.tobytes())
        if here is None:
            here = np.ravel(np.asarray(self._surface.with_residuals(x[None])[1]))
        self._residuals.clear()
        slopes = (residuals - here) / self._step
        precisions, axes = np.linalg.eigh(slopes @ slopes.T)
        stretch = np.maximum(precisions, max(1e-4, 1e-14 * precisions[-1])) ** -0.5
        return -(slopes @ here) @ self._stretch(axes, stretch)

    def _line_search(self, gradient: Array) -> Array | None:
        """Move along the gradient, and return the step, or None if nothing there is higher."""
        reach = np.maximum(self._reach, self._trusted)
        limit = self._radius / float(np.abs(self.frame.colour(gradient) / reach).max())
        length, best, highest = min(1.0, limit), 0.0, self.value
        for _ in range(14):
            value = float(self._at(length * gradient[None])[0])
            gain, promised = value - self.value, max(float(length * gradient @ gradient), 1e-300)
            # The top of the parabola through what is known, in units of this length.
            top = 0.5 / max(1 - gain / promised, 0.05)
            if value > highest and gain > 1e-4 * min(promised, 1e300):
                best, highest = length, value
                top = max(top, 3.0) if gain > 1e6 else top  # as up an exponential, it falls short
                if top < 3 or length == limit:
                    break
                length = min(length * min(top, 5), limit)
            elif best:
                break
            else:
                length *= min(top, 0.5) if top > 0.1 else 0.1
        if highest - self.value < 1e-4:
            return None
        self._radius *= 3 if best == limit else 1
        self.value, step = highest, best * gradient
        centre = self.frame.centre + self.frame.colour(step[None])[0]
        self.frame = Frame(centre, self.frame.factor, self.frame.inverse)
        return step

    def _update_shape(self, step: Array, change: Array, gradient: Array) -> Array:
        """BFGS, in coordinates where the last guess is the identity. Returns the new gradient."""
        curvature = float(step @ change)
        if not curvature > 1e-8 * np.linalg.norm(step) * np.linalg.norm(change):
            return gradient
        turn = np.eye(len(step)) - np.outer(step, change) / curvature
        variances, axes = np.linalg.eigh(turn @ turn.T + np.outer(step, step) / curvature)
        stretch = np.sqrt(np.clip(variances, 1e-6, 1e4))
        return gradient @ self._stretch(axes, stretch)

    def _stretch(self, axes: Array, stretch: Array) -> Array:
        self.frame = stretched(self.frame, self.frame.centre, axes, stretch)
        return axes * stretch @ axes.T
