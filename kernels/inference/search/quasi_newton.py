"""Climb by BFGS on finite differences, or by Gauss-Newton where the outputs are visible.

See Nocedal and Wright (2006), chapters 6 and 10. All differences are taken along the axes of the
present guess of the posterior's shape, so no unit of the user's matters.
"""

import math
from collections.abc import Callable

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.search import linearised
from daslice.kernels.inference.search.landscape import Landscape
from daslice.kernels.inference.search.local_shape import (
    FEW_DIMENSIONS,
    MOST_PAIRED_DIMENSIONS,
    LocalShape,
)
from daslice.kernels.inference.search.nearby_solves import NearbySolves
from daslice.kernels.surrogates.density import Values
from daslice.kernels.target.frame import Frame

_STEP = 0.003  # in sd: a shorter one drowns in a solver's noise, and a longer one is biased
_WIDE_STEP = 0.2  # once noise, a kink or a wall has stopped a line search
# Squared gradients, which are twice the height that is left. In a narrow valley the shape is too
# short at first, and they only seem small.
_ARRIVED, _NEARLY_ARRIVED = 2e-4, 0.02
_EXACT = 1e-3  # the error of the predicted curvature along a step
# Of what slopes from nearby solves promise: a step is taken, is no miss, and may grow.
_POOR_STEP, _FAIR_STEP, _GOOD_STEP = 0.05, 0.25, 0.6
_MOST_MISSES = 2  # in a row; each improves the slopes, but more would pay for differences
_RADIUS = 0.4  # of a first step, in the prior's sd: a longer one jumps out of a small basin


class QuasiNewton(LocalShape):
    """A point that climbs, and learns the curvature on its way."""

    def __init__(
        self, landscape: Landscape, value: float, frame: Frame, nearby: NearbySolves | None = None
    ) -> None:
        """`frame` is centred on the start."""
        super().__init__(landscape, value, frame)
        self.heights, self._nearby, self._step = [value], nearby, _STEP
        self.sound = frame  # the shape at the last clear gain, before any could collapse
        self.calls, self.has_outputs, self.is_stalled = 0, False, False
        self._radius, self._trusted = _RADIUS if landscape.prior else 2.0, frame.scales()
        self._residuals: dict[bytes, Array] = {}  # of the line search's points

    def ascend(self, may_go_on: Callable[[], bool]) -> None:
        """Until the gradient is small, or no step gains although it is not."""
        self._maximise_nuisance()
        if not self._follow_nearby_solves(self._radius, may_go_on):
            return
        gradient, rescues, self.is_stalled = self._gradient(), 1, False
        for _ in range(100 + 10 * self._dim):
            if not (slope := gradient @ gradient) > _ARRIVED:
                return
            step = self._line_search(gradient)
            if step is None and slope < _NEARLY_ARRIVED:
                return
            if self.value > self.heights[-1] + 1:
                self._maximise_nuisance()
            self.heights.append(self.value)
            self.is_stalled = step is None and not rescues
            if self.is_stalled or not may_go_on():
                return
            if step is None:
                rescues, self._step = rescues - 1, _WIDE_STEP
                up, down = self.scale_axes(3)
                one_sided = np.maximum(-up, 0) + np.minimum(down, 0)
                gradient = np.where(np.isfinite(up + down), (down - up) / 2, one_sided) / self._span
                continue
            if not self._follow_nearby_solves(self._length_of(step), may_go_on):
                return
            before, gradient = gradient, self._gradient()
            if not self.has_outputs:
                gradient = self._update_shape(step, before - gradient, gradient)

    def measure(self, may_go_on: Callable[[], bool]) -> None:
        """Take the shape from wide differences, and climb on by it."""
        for _ in range(0 if self.has_outputs else 4 if self._dim <= FEW_DIMENSIONS else 1):
            stretch = self.take_shape(must_end=True)
            before, self._trusted, shape = self.value, self.frame.scales(), self.frame
            self.ascend(may_go_on)
            if self.value < before + 1:  # BFGS has only seen small steps, which jags spoil
                self.frame = Frame(self.frame.centre, shape.factor, shape.inverse)
                if np.abs(np.log(stretch)).max() < math.log(3):
                    break
            if not may_go_on():
                return
        if self.has_outputs:
            if self._dim > MOST_PAIRED_DIMENSIONS and self._landscape.prior:
                return
            self.scale_axes(12, must_end=True)
        if not self.is_stalled:  # a spike on the very top shows here, as a better point
            gradient = self._gradient()
            bias = 0.0 if self.has_outputs else self._step / 2
            self.at(np.clip(np.nan_to_num(gradient + bias), -1, 1)[None])

    def evaluate(self, points: Array) -> Array:
        values, residuals = self._paid(points)
        if residuals is not None and len(points) == 1:
            self._residuals[points.tobytes()] = residuals[0]
        return values

    def _paid(self, points: Array, are_differences: bool = False) -> Values:
        self.calls += len(points)
        if self._nearby:
            self._nearby.add(points)
        return self._landscape.evaluate(points, are_differences)

    def _follow_nearby_solves(self, radius: float, may_go_on: Callable[[], bool]) -> bool:
        """Steps for one solve each, in a trust region, while they gain as promised.

        Only finite differences may say that a climb has arrived. Returns whether it may go on.
        """
        misses = 0
        while self._nearby and misses < _MOST_MISSES:
            old = self.frame
            if not (
                found := linearised.derivatives(self._landscape, old, self._nearby.linear_model)
            ):
                break
            gradient = self._with_curvature(*found)
            shape, self.frame, slope = self.frame, old, gradient @ gradient
            if not slope > _NEARLY_ARRIVED:
                break
            whole = self._length_of(gradient, shape)
            share = min(1.0, min(radius, self._radius) / whole)
            x = old.centre + shape.colour(share * gradient)
            gain = float(self.evaluate(x[None])[0]) - self.value
            kept_promise = gain / (slope * share * (1 - share / 2))
            if kept_promise > _POOR_STEP:
                self.sound = self.frame = Frame(x, shape.factor, shape.inverse)
                self.value, self.has_outputs = self.value + gain, True
                if gain > 1:
                    self._maximise_nuisance()
            if not kept_promise > _FAIR_STEP:
                misses, radius = misses + 1, share * whole / 2
                continue
            if kept_promise > _GOOD_STEP:
                self._radius *= 1.5 if radius >= self._radius and share < 1 else 1
                radius = max(radius, 2 * share * whole)
            misses = 0
            self.heights.append(self.value)
            if not may_go_on():
                return False
        return True

    def _length_of(self, step: Array, frame: Frame | None = None) -> float:
        """As a share of the prior's scale, or of the shape where that is known to be wider."""
        reach = np.maximum(self._landscape.reach, self._trusted)
        return float(np.abs((frame or self.frame).colour(step) / reach).max())

    def _maximise_nuisance(self) -> None:
        if not self._landscape.solver:
            return
        x = linearised.with_best_nuisance(self._landscape, self.frame.centre)
        if x is not self.frame.centre and (value := self._landscape.at(x)) > self.value:
            self.frame, self.value = Frame(x, self.frame.factor, self.frame.inverse), value

    def _by_differences(self, x: Array, axes: Array) -> tuple[Array, Array] | None:
        """The outputs and their slopes, for one solve a coordinate that is not a nuisance."""
        solver, points = self._landscape.solver, x + self._step * axes
        assert solver
        self._paid(points, are_differences=True)
        outputs = solver.outputs_at(self._landscape.circles.cut_open(np.vstack([x, points])))
        if not np.isfinite(outputs).all():
            return None
        return outputs[0], (outputs[1:] - outputs[0]) / self._step

    def _gradient(self) -> Array:
        landscape = self._landscape
        if landscape.solver and (
            found := linearised.derivatives(landscape, self.frame, self._by_differences)
        ):
            self.has_outputs = True
            return self._with_curvature(*found)
        x, steps = self.frame.centre, self.frame.colour(self._step * np.eye(self._dim))
        values, residuals = self._paid(x + steps, are_differences=True)
        gradient, walled = (values - self.value) / self._step, np.isinf(values)
        if walled.any():
            behind = self._paid(x - steps[walled], are_differences=True).values
            gradient[walled] = np.minimum((self.value - behind) / self._step, 0.0)
        self.has_outputs = residuals is not None and not walled.any()
        if residuals is None or not self.has_outputs:
            return gradient
        # Gauss-Newton: the same evaluations give the curvature too.
        if x.tobytes() not in self._residuals:
            self.evaluate(x[None])
        self._residuals = {x.tobytes(): (here := self._residuals[x.tobytes()])}
        slopes = (residuals - here) / self._step
        return self._with_curvature(-(slopes @ here), slopes @ slopes.T)

    def _with_curvature(self, gradient: Array, precision: Array) -> Array:
        """Take the shape from it, and return the gradient in the new coordinates."""
        precisions, axes = np.linalg.eigh(precision)
        precisions = np.abs(precisions)
        stretch = np.maximum(precisions, max(1e-4, 1e-14 * precisions.max())) ** -0.5
        return gradient @ self._stretch(axes, stretch)

    def _line_search(self, gradient: Array) -> Array | None:
        """Move along the gradient, and return the step, or None if nothing there is higher."""
        limit = self._radius / self._length_of(gradient)
        length, best, highest = min(1.0, limit), 0.0, self.value
        for _ in range(14):
            value = float(self.at(length * gradient[None])[0])
            gain, promised = value - self.value, max(float(length * gradient @ gradient), 1e-300)
            # The top of the parabola through what is known, in units of this length.
            top = 0.5 / max(1 - gain / promised, 0.05)
            if value > highest and gain > 1e-4 * min(promised, 1e300):
                best, highest = length, value
                top = max(top, 3.0) if gain > 1e6 else top  # as up an exponential, it falls short
                # Outputs that are as good as linear so far need no new slopes, nor any caution.
                if self.has_outputs and abs(gain / promised - 1 + length / 2) < _EXACT * length:
                    limit *= 4
                    if length < 1:
                        length = min(1.0, limit)
                        continue
                if top < 3 or length == limit:
                    break
                length = min(length * min(top, 5), limit)
            elif best or promised < 1e-4:
                break
            else:
                length *= min(top, 0.5) if top > 0.1 else 0.1
        if highest - self.value < 1e-4:
            return None
        self._radius *= (1.5 if self._landscape.prior else 3) if best == limit else 1
        centre = self.frame.centre + self.frame.colour(best * gradient[None])[0]
        self.frame = Frame(centre, self.frame.factor, self.frame.inverse)
        if highest > self.value + 1:
            self.sound = self.frame
        self.value = highest
        return best * gradient

    def _update_shape(self, step: Array, change: Array, gradient: Array) -> Array:
        """BFGS, in coordinates where the last guess is the identity. Returns the new gradient."""
        curvature = float(step @ change)
        if not curvature > 1e-8 * np.linalg.norm(step) * np.linalg.norm(change):
            return gradient
        turn = np.eye(len(step)) - np.outer(step, change) / curvature
        variances, axes = np.linalg.eigh(turn @ turn.T + np.outer(step, step) / curvature)
        return gradient @ self._stretch(axes, np.sqrt(np.clip(variances, 1e-6, 1e4)))
