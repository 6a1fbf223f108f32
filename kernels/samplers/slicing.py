"""Slice sampling along a curve: stepping-out (Neal 2003) and the paper's DA_Shrink."""

import math
from typing import NamedTuple

from daslice.kernels.engine.jit import compiled
from daslice.kernels.engine.plane import Plane, in_slice, uniform

MAX_SHRINKS = 300  # shrinks the bracket by a factor of about 1e-65
MAX_DOUBLINGS = 200
# A chain may step out this often, plus an allowance for each transition that it has made.
STEPS_OUT_AT_START = 2_000_000
STEPS_OUT_A_TRANSITION = 10_000
_STEPS_BEFORE_LOOKING_AHEAD = 256


class Collapsed(Exception):
    """No point of the slice was found, however close to x."""


class Endless(Exception):
    """The slice has no end within reach."""


class Curve(NamedTuple):
    """(a, b) = first·cos t + second·sin t if closed, else first + second·t."""

    closed: bool
    first: tuple[float, float]
    second: tuple[float, float]


@compiled
def point_on(curve: Curve, t: float) -> tuple[float, float]:
    u, v = (math.cos(t), math.sin(t)) if curve.closed else (1.0, t)
    return u * curve.first[0] + v * curve.second[0], u * curve.first[1] + v * curve.second[1]


@compiled
def shrink(
    plane: Plane, curve: Curve, origin: float, t: float, lower: float, upper: float
) -> tuple[float, float]:
    """Try t, then shrink the bracket toward `origin`, the current point, until all levels pass."""
    for _ in range(MAX_SHRINKS):
        a, b = point_on(curve, t)
        if in_slice(plane, a, b, plane.settings.levels):
            return a, b
        if t < origin:
            lower = t
        else:
            upper = t
        t = lower + (upper - lower) * uniform(plane)
    raise Collapsed


@compiled
def sample_closed_curve(plane: Plane, curve: Curve) -> tuple[float, float]:
    """One slice step on an ellipse whose current point is at t = 0."""
    angle = 2 * math.pi * uniform(plane)
    return shrink(plane, curve, 0.0, angle, angle - 2 * math.pi, angle)


@compiled
def sample_line(
    plane: Plane, curve: Curve, origin: float, width: float, floor: float
) -> tuple[float, float]:
    """One slice step on the part t > floor of a line whose current point is at t = origin."""
    lower, upper = step_out(plane, curve, origin, width, floor)
    return shrink(plane, curve, origin, lower + (upper - lower) * uniform(plane), lower, upper)


@compiled
def step_out(
    plane: Plane, curve: Curve, origin: float, width: float, floor: float
) -> tuple[float, float]:
    """Bracket the slice of the cheapest level."""
    left = origin - width * uniform(plane)
    lower = _leave_slice(plane, curve, left, -width, floor)
    return max(lower, floor), _leave_slice(plane, curve, left + width, width, floor)


@compiled
def _leave_slice(plane: Plane, curve: Curve, t: float, step: float, floor: float) -> float:
    if plane.settings.doubling:
        return _leave_by_doubling(plane, curve, t, step, floor, 2.0**MAX_DOUBLINGS)
    counters = plane.counters
    allowed = (
        STEPS_OUT_AT_START + STEPS_OUT_A_TRANSITION * counters.transitions - counters.steps_out
    )
    for steps in range(allowed):
        if not _in_cheapest_slice(plane, curve, t + steps * step, floor):
            counters.steps_out += steps
            return t + steps * step
        if steps == _STEPS_BEFORE_LOOKING_AHEAD:
            # Only to fail early: the bracket does not depend on what this finds.
            _leave_by_doubling(plane, curve, t, steps * step, floor, allowed / steps)
    raise Endless


@compiled
def _leave_by_doubling(
    plane: Plane, curve: Curve, t: float, step: float, floor: float, reach: float
) -> float:
    steps = 0.0
    while _in_cheapest_slice(plane, curve, t + steps * step, floor):
        if steps > reach:
            raise Endless
        steps = 2 * steps + 1
    return t + steps * step


@compiled
def _in_cheapest_slice(plane: Plane, curve: Curve, t: float, floor: float) -> bool:
    a, b = point_on(curve, t)
    return t > floor and in_slice(plane, a, b, 1)
