"""The compiled chain loop. It serves Python and compiled likelihoods alike."""

import functools
import math
from collections.abc import Callable
from typing import Any

from daslice.kernels.arrays import Array
from daslice.kernels.engine.jit import compiled, entry_point
from daslice.kernels.engine.native import call_python
from daslice.kernels.engine.plane import (
    REFERENCE_GROUP,
    ROUNDING_BOUND,
    Plane,
    combine,
    group_of,
    log_density,
    slot_of,
    uniform,
    whitened_products,
)
from daslice.kernels.samplers.slicing import Collapsed

Transition = Callable[[Plane], tuple[float, float]]

# The images are recomputed from x before their error can exceed this many roundings.
MAX_ROUNDINGS = 1000.0
# A slice step returns x itself only when its bracket is down to the last bit.
MAX_STAYS = 8


@functools.cache
def compile_loop(transition: Transition, signature: Any) -> Callable[..., None]:
    """Build run(plane, draws, cheap_draws, spare), which fills one row of `draws` a step.

    A row is x, its log-density in each group, and each slice's depth below the state before.
    Where subchains have a random length, a row of `cheap_draws` gets the proposal and then every
    state of the subchain. `spare` has room for two copies of `plane.state`.
    """

    def run(plane: Plane, draws: Array, cheap_draws: Array, spare: Array) -> None:
        settings = plane.settings
        for step in range(len(draws)):
            length = settings.subchain
            if length > 0:
                _copy(plane.state, spare[0])
                if settings.random_length:
                    length = 1 + int(uniform(plane) * length)
            for made in range(1, max(settings.subchain, 1) + 1):
                _prepare(plane)
                a, b = transition(plane)
                _move(plane, a, b)
                if made == length:
                    _copy(plane.state, spare[1])
                if settings.random_length:
                    _copy(plane.state[: settings.dim], cheap_draws[step, made])
            if settings.random_length:
                _copy(spare[1, : settings.dim], cheap_draws[step, 0])
            if length > 0:
                _accept_or_return(plane, spare[1], spare[0])
            _record(plane, draws[step])

    # Numba names cache files after the function, and processes must not race for one name.
    run.__qualname__ = f"run_{transition.__module__.rpartition('.')[2]}"
    return entry_point(run, signature, transition.__module__)


@functools.cache
def compile_evaluation(signature: Any) -> Callable[..., float]:
    """Build evaluate(plane, group), a group's log-density at x."""

    def evaluate(plane: Plane, group: int) -> float:
        return log_density(plane, group, 1.0, 0.0)

    return entry_point(evaluate, signature, __name__)


@compiled
def _prepare(plane: Plane) -> None:
    """Take the next direction, and draw one slice a level."""
    plane.counters.row += 1
    if plane.counters.row == len(plane.directions):
        call_python(plane.settings.draw_directions)
        plane.counters.row = 0
    for level in range(plane.settings.levels):
        plane.depths[level] = -math.log(1.0 - uniform(plane))


@compiled
def _move(plane: Plane, a: float, b: float) -> None:
    """Make the candidate (a, b), the last one evaluated, the state."""
    settings, counters, images = plane.settings, plane.counters, len(plane.centre)
    counters.transitions += 1
    if settings.may_stay and b == 0.0:
        return
    ww, _, xi_xi = whitened_products(plane)
    rounding = abs(a) * (plane.state[ROUNDING_BOUND] + math.sqrt(ww)) + abs(b) * math.sqrt(xi_xi)
    plane.state[ROUNDING_BOUND] = rounding
    _copy(plane.state[: settings.dim], plane.scratch)
    combine(plane, a, b, 0, images, plane.state)
    _copy(plane.trial[: settings.levels + 1], plane.state[slot_of(plane, REFERENCE_GROUP) :])
    moved = settings.may_stay
    for i in range(settings.dim):
        moved |= plane.state[i] != plane.scratch[i]
    counters.stays = 0 if moved else counters.stays + 1
    if counters.stays == MAX_STAYS:
        raise Collapsed
    if rounding > MAX_ROUNDINGS * math.sqrt(whitened_products(plane)[0]):
        call_python(settings.refresh)
        reference = log_density(plane, REFERENCE_GROUP, 1.0, 0.0)
        plane.state[slot_of(plane, REFERENCE_GROUP)] = reference


@compiled
def _accept_or_return(plane: Plane, proposal: Array, start: Array) -> None:
    """Correct a subchain with one exact evaluation (Lykkegaard et al. 2023)."""
    cheap, exact = group_of(plane.settings.levels - 1), group_of(plane.settings.levels)
    _copy(proposal, plane.state)
    moved = False
    for i in range(plane.settings.dim):
        moved |= proposal[i] != start[i]
    if not moved:
        return
    if plane.settings.warped:
        log_density(plane, REFERENCE_GROUP, 1.0, 0.0)
    plane.state[slot_of(plane, exact)] = log_density(plane, exact, 1.0, 0.0)
    gain = _gain(plane, exact, start) - _gain(plane, cheap, start)
    if not gain >= math.log(1.0 - uniform(plane)):
        _copy(start, plane.state)


@compiled
def _gain(plane: Plane, group: int, start: Array) -> float:
    return plane.state[slot_of(plane, group)] - start[slot_of(plane, group)]


@compiled
def _record(plane: Plane, row: Array) -> None:
    dim, groups = plane.settings.dim, len(plane.trial)
    _copy(plane.state[:dim], row)
    _copy(plane.state[slot_of(plane, REFERENCE_GROUP) : ROUNDING_BOUND], row[dim:])
    _copy(plane.depths, row[dim + groups :])


@compiled
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]
