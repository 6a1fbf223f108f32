"""The table of routes. A route is a surrogate, and the kernel that draws from it.

The policy starts with the first route that suits the model, and moves down the table when one
falls short. A new surrogate needs one row here, and a function that begins it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from daslice.kernels.inference.sample.independent import IndependentDraws
from daslice.kernels.inference.sample.kernel import KernelTuner, Unusable
from daslice.kernels.inference.sample.pooled_chains import PooledChains, new_pools
from daslice.kernels.inference.sample.subchain_tuners import (
    CoarseSubchains,
    ExactSubchains,
    unusable_if_it_fails,
)
from daslice.kernels.inference.search.local_shape import FEW_DIMENSIONS
from daslice.kernels.inference.state import State
from daslice.kernels.surrogates import costs
from daslice.kernels.surrogates.coarse_levels import CoarseLevels
from daslice.kernels.surrogates.density import Density
from daslice.kernels.surrogates.emulator_fit import EmulatorFit
from daslice.kernels.surrogates.exact_level import ExactLevel
from daslice.kernels.surrogates.network_fit import NetworkFit
from daslice.kernels.surrogates.surrogate import Examples, Regression
from daslice.kernels.surrogates.transport_mixture import TransportMixture

SPEEDS = "speeds of the approximations"  # their name among the choices that rest on measured time
_MOST_FITTED_DIMENSIONS = 50  # beyond, a regression needs more calls than slice sampling
_MOST_EMULATED_DIMENSIONS = 300  # beyond, an emulator's envelope takes minutes
_MOST_SLOW_OUTPUTS = 10_000  # where the likelihood reads them all, for each of 100,000 draws
_MOST_MAPS, _MOST_POOLS = 8, 16  # one for each mode, which takes its own time and calls
_CALLS_TO_WARM_UP = 3000  # a dimension, about what slice sampling needs before its first draw
_TIMED = 7  # exact evaluations for a typical time, even if the first ones were cold


class Route(NamedTuple):
    """One row of the table."""

    name: str
    suits: Callable[[State], bool]
    begin: Callable[[State, Examples], KernelTuner]
    first_round: Callable[[int, int], float]  # its least size, for so many dimensions and modes
    good: float = 0.3  # an efficiency with which it is kept
    tried_below: float = 0.3  # the efficiency that the routes before it must stay under
    patience: float = 45  # calls a dimension, after which it may be left while still learning


def can_emulate(state: State) -> bool:
    solver = state.oracle.solver
    if solver is None or state.oracle.dim > _MOST_EMULATED_DIMENSIONS:
        return False
    return solver.size <= _MOST_SLOW_OUTPUTS or solver.has_quick_spans(state.frames[0].centre)


def fitted_emulator(state: State, examples: Examples, generator: np.random.Generator) -> Regression:
    untrained = EmulatorFit.around(state.frames, state.oracle.prior, state.oracle.solver)
    return untrained.refitted(examples, generator)


def _emulator(state: State, examples: Examples) -> KernelTuner:
    emulator = fitted_emulator(state, examples, state.generator)
    return IndependentDraws.around(emulator, state.evaluations, state.generator)


def _maps(state: State, examples: Examples) -> KernelTuner:
    laplace = TransportMixture.at_modes(state.frames, examples, state.oracle.prior, state.generator)
    return IndependentDraws.around(laplace, state.evaluations, state.generator)


def _network(state: State, examples: Examples) -> KernelTuner:
    network = NetworkFit.around(state.frames, state.oracle.prior)
    for _ in range(2):  # the first gives the envelope that chooses the second's examples
        network = network.refitted(examples, state.generator)
    return IndependentDraws.around(network, state.evaluations, state.generator)


def _coarse(state: State, examples: Examples) -> KernelTuner:
    oracle = state.oracle
    speeds = {index: speed for index, speed in enumerate(_speeds(state)) if speed >= 1}
    if not speeds:
        raise Unusable
    level = CoarseLevels.uncorrected(list(oracle.levels), speeds, oracle.solver, oracle.prior)
    with unusable_if_it_fails():
        pools = _pools(level, state)
    return CoarseSubchains.around(level, state.evaluations, pools, state.goal.n_eff)


def _exact(state: State, examples: Examples) -> KernelTuner:
    level = ExactLevel(state.oracle, state.oracle.prior)
    affordable = state.oracle.calls_left / 1000  # a step, so that every chain makes some dozens
    tuner = ExactSubchains(state.evaluations, _pools(level, state), level, affordable)
    tuner.refit(examples, state.generator)
    return tuner


_COARSE = Route(
    "coarse",
    suits=lambda state: bool(state.oracle.levels),
    begin=_coarse,
    first_round=lambda dim, modes: max(48, 16 * modes),
    good=0.05,
    patience=10,
)
ROUTES = (
    _COARSE._replace(
        suits=lambda state: (
            bool(state.oracle.levels)
            and state.search.was_on_approximation
            and state.oracle.dim > FEW_DIMENSIONS
        )
    ),
    Route(
        "emulator",
        suits=can_emulate,
        begin=_emulator,
        first_round=lambda dim, modes: 24 + 4 * min(dim, 10) * min(modes, _MOST_MAPS),
    ),
    Route(
        "maps",
        suits=lambda state: (
            state.oracle.dim <= _MOST_FITTED_DIMENSIONS and len(state.modes) <= _MOST_MAPS
        ),
        begin=_maps,
        first_round=lambda dim, modes: max(24 + 4 * dim * modes, dim**2 / 2),
    ),
    _COARSE,
    Route(
        "network",
        suits=lambda state: state.oracle.dim <= _MOST_FITTED_DIMENSIONS,
        begin=_network,
        first_round=lambda dim, modes: max(128, 24 + 4 * dim * min(modes, _MOST_MAPS)),
        patience=math.inf,
    ),
    Route(
        "exact",
        suits=lambda state: (
            state.learning is None or state.oracle.calls_left > _CALLS_TO_WARM_UP * state.oracle.dim
        ),
        begin=_exact,
        first_round=lambda dim, modes: 16,
        tried_below=0.01,  # then slice sampling is as cheap, and safer
    ),
)
BY_NAME = {route.name: route for route in ROUTES}


def first_route(state: State) -> Route | None:
    """The one that an earlier run of this posterior ended on, or else the first that suits."""
    names = [route.name for route in ROUTES]
    if not state.tried_routes and state.first_route in names:
        route = BY_NAME[state.first_route]
        if route.name not in state.settings.without and route.suits(state):
            return route
    return next_route(state, 0.0)


def next_route(state: State, efficiency: float) -> Route | None:
    """The first that has not been tried, and may do better than this."""
    for route in ROUTES:
        is_open = route.name not in (*state.tried_routes, *state.settings.without)
        if is_open and efficiency < route.tried_below and route.suits(state):
            return route
    return None


def _pools(density: Density, state: State) -> list[PooledChains]:
    modes = state.frames[:_MOST_POOLS]
    return new_pools(density, modes, state.goal.chains, state.settings.without, state.generator)


def _speeds(state: State) -> list[float]:
    """Measured once, since the draws depend on them."""
    oracle, mode = state.oracle, state.frames[0]
    if state.settings.level_speeds:
        return list(state.settings.level_speeds[: len(oracle.levels)])
    if len(state.choices.get(SPEEDS, ())) != len(oracle.levels):
        steps = 0.01 * mode.colour(state.generator.standard_normal((_TIMED, oracle.dim)))
        state.evaluations.log_likelihoods(mode.centre + steps, are_differences=True)
        state.choices[SPEEDS] = costs.speeds(oracle.levels, oracle.exact_seconds(), mode.centre)
    return list(state.choices[SPEEDS])
