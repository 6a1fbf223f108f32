"""What a transition works on: the plane through the state x and one random direction z.

Every candidate of every sampler is centre + a·(x - centre) + b·z, so a transition only picks the
two numbers (a, b). Any affine image of a candidate is the same combination of the images of x and
z. The images of x are cached, and those of z are computed in blocks, ahead of time.

Images lie side by side in one row: the point itself, its whitened coordinates, then one image for
each term that has a matrix. Log-densities come in groups: group 0 is the prior over the sampler's
reference measure, and group k + 1 is level k, coarsest first.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.engine.jit import REORDER, compiled, compiled_inline
from daslice.kernels.engine.native import call_pointer, call_python

SETTINGS = np.dtype(
    [
        ("dim", "i8"),
        ("levels", "i8"),  # how many levels a transition tests
        ("approximations", "i8"),
        ("width", "f8"),
        ("tail", "f8"),  # degrees of freedom of a Student-t reference, or 0
        ("gaussian_reference", "?"),
        ("centred", "?"),  # whether the centre differs from 0
        ("doubling", "?"),  # step out in growing steps: not exact, so for burn-in only
        ("may_stay", "?"),  # whether a transition may rightly return x
        ("warped", "?"),  # whether group 0 must be evaluated first, to map the point back
        ("subchain", "i8"),
        ("random_length", "?"),
        ("next_uniform", "i8"),  # addresses of the bit generator's function and state
        ("generator", "i8"),
        ("draw_directions", "i8"),  # ids of Python callbacks
        ("refresh", "i8"),
        ("forgives", "i8"),
        ("draw_from_level_set", "i8"),
    ],
    align=True,
)
COUNTERS = np.dtype([(name, "i8") for name in ("row", "transitions", "steps_out", "stays")])
CANDIDATE = np.dtype([("a", "f8"), ("b", "f8"), ("group", "i8")])
# A term in Python has `parameters` 0 and its callback's id as `function`.
TERM = np.dtype([(name, "i8") for name in ("group", "start", "stop", "function", "parameters")])


# A state is one row, so that it is copied and stored at once: the images of x, its log-density
# in each group (see `slot_of`), and last a bound on the rounding error of those images.
ROUNDING_BOUND = -1
REFERENCE_GROUP = 0
CLIFF = 20.0  # a jump in log-density that no chain crosses


class Plane(NamedTuple):
    settings: Any
    counters: Any
    candidate: Any  # the last one evaluated, for error messages
    terms: Any
    state: Array
    centre: Array  # the images of the centre
    directions: Array  # the images of z, a row a transition
    chi_squares: Array  # one a row, for a Student-t reference
    scratch: Array
    trial: Array  # the candidate's log-density in each group
    depths: Array  # how far below x each level's slice lies, in logs
    evaluations: Any  # a count a group
    # The steepest change of an approximation: its steepness, the level, x and the candidate.
    steepest: Array


class NotANumber(Exception):
    """A log-density was NaN or +inf."""


@compiled
def uniform(plane: Plane) -> float:
    return call_pointer(plane.settings.next_uniform, (plane.settings.generator,))


@compiled_inline(set())
def group_of(level: int) -> int:
    return level + 1


@compiled_inline(set())
def slot_of(plane: Plane, group: int) -> int:
    """Where a state holds a group's log-density."""
    return len(plane.centre) + group


@compiled
def cached(plane: Plane, group: int) -> float:
    """A group's log-density at x."""
    return plane.state[slot_of(plane, group)]


@compiled_inline(REORDER)
def whitened_products(plane: Plane) -> tuple[float, float, float]:
    """w·w, w·ξ and ξ·ξ, where w and ξ are x and z in whitened coordinates."""
    dim = plane.settings.dim
    w, xi = plane.state[dim : 2 * dim], plane.directions[plane.counters.row][dim : 2 * dim]
    ww = w_xi = xi_xi = 0.0
    for i in range(dim):
        ww += w[i] * w[i]
        w_xi += w[i] * xi[i]
        xi_xi += xi[i] * xi[i]
    return ww, w_xi, xi_xi


@compiled
def combine(plane: Plane, a: float, b: float, start: int, stop: int, out: Array) -> None:
    """Write a candidate's images into `out`. At (1, 0) they are those of x, bit for bit."""
    x, z = plane.state[start:stop], plane.directions[plane.counters.row][start:stop]
    centre, target = plane.centre[start:stop], out[start:stop]
    if plane.settings.centred and a != 1.0:
        for i in range(len(x)):
            target[i] = x[i] + ((a - 1.0) * (x[i] - centre[i]) + b * z[i])
    else:
        for i in range(len(x)):
            target[i] = a * x[i] + b * z[i]


@compiled
def log_density(plane: Plane, group: int, a: float, b: float) -> float:
    """Evaluate one group at a candidate."""
    plane.candidate.a, plane.candidate.b, plane.candidate.group = a, b, group
    plane.evaluations[group] += 1
    total = 0.0
    for index in range(len(plane.terms)):
        if plane.terms[index].group == group:
            total += _evaluate_term(plane, plane.terms[index], a, b)
    plane.trial[group] = total
    if not total < math.inf:
        if not call_python(plane.settings.forgives):
            raise NotANumber
        return -math.inf
    return total


@compiled
def _evaluate_term(plane: Plane, term: Any, a: float, b: float) -> float:
    p = plane.state[term.start :].ctypes.data
    q = plane.directions[plane.counters.row][term.start :].ctypes.data
    if term.parameters == 0 or (plane.settings.centred and a != 1.0):
        combine(plane, a, b, term.start, term.stop, plane.scratch)
        if term.parameters == 0:
            return call_python(term.function)
        p = q = plane.scratch[term.start :].ctypes.data
        a, b = 1.0, 0.0
    return call_pointer(term.function, (a, p, b, q, term.stop - term.start, term.parameters))


@compiled
def in_slice(plane: Plane, a: float, b: float, levels: int) -> bool:
    """Whether a candidate lies in the slices of the first `levels` levels.

    This is delayed acceptance: the slice of level k belongs to the ratio of its density to that
    of level k - 1, and a level is evaluated only if all coarser ones have passed.
    """
    coarser_gain = cached(plane, REFERENCE_GROUP) - log_density(plane, REFERENCE_GROUP, a, b)
    if coarser_gain == math.inf:
        return False
    for level in range(levels):
        gain = log_density(plane, group_of(level), a, b) - cached(plane, group_of(level))
        if level < plane.settings.approximations and abs(gain) > CLIFF:
            _note_if_steepest(plane, level, a, b, abs(gain))
        if not gain - coarser_gain >= -plane.depths[level]:
            return False
        coarser_gain = gain
    return True


@compiled_inline(set())
def _note_if_steepest(plane: Plane, level: int, a: float, b: float, change: float) -> None:
    # Over the squared distance, which bounds it for a smooth function but not at a cliff.
    steepness = min(change, 1e6) / ((a - 1.0) ** 2 + b * b)
    if steepness > plane.steepest[0]:
        dim, x, z = plane.settings.dim, plane.state, plane.directions[plane.counters.row]
        plane.steepest[0], plane.steepest[1] = steepness, level
        for i in range(dim):
            plane.steepest[2 + i] = x[i]
            plane.steepest[2 + dim + i] = x[i] + (a - 1.0) * (x[i] - plane.centre[i]) + b * z[i]
