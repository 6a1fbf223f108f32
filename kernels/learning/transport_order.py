"""Fit a transport map to burn-in states, in whichever order of the coordinates suits it."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.learning.polynomial import fitting_points
from daslice.kernels.learning.transport import Indices, TransportMap
from daslice.kernels.learning.transport_fit import (
    FittedMap,
    by_involvement,
    fit_transport,
    log_shape,
)
from daslice.kernels.learning.transport_start import transport_like
from daslice.kernels.target.frame import Frame

_MOST_MAPPED, _MOST_REORDERED = 15, 8  # dimensions
_STATES_A_DIMENSION = 10
_GOOD_ENOUGH = 0.05  # errors in the log-density, like the next two
_CLOSE_AT_STATES, _CLOSE_AT_DRAWS = 0.25, 0.5
_DRAWS = 16


def fit_in_best_order(known: Array, earlier: Array, rough: Frame) -> TransportMap | None:
    """Rows are a state and its log-density. `earlier` need not be draws from the posterior."""
    states, dim, floor = known[:, :-1], known.shape[1] - 1, known[:, -1].min()
    if dim > _MOST_MAPPED or len(known) < _STATES_A_DIMENSION * dim:
        return None
    rows = np.concatenate([known[fitting_points(states)], earlier[earlier[:, -1] > floor]])
    points, values = rows[:, :-1], rows[:, -1]
    fits: list[FittedMap] = []
    with suppress(np.linalg.LinAlgError, ValueError):  # states that span too little
        orders = [_causes_first(states)]
        while orders:
            fits.append(
                fit_transport(transport_like(states, orders.pop(0), rough), points, values, floor)
            )
            if fits[-1].error < _GOOD_ENOUGH or dim > _MOST_REORDERED:
                break
            if len(fits) == 1 and dim > 1:
                first = fits[0].transport
                orders = [by_involvement(first)] if dim > 2 else []
                orders.append(first.order[::-1].copy())
    return min(fits, key=lambda fit: fit.error).transport if fits else None


def is_confirmed(
    transport: TransportMap, held: Array, log_density: Callable[[Array], float]
) -> bool:
    """Whether it gives the log-density at unseen states, and at a few draws of its own.

    A chain that has seen little of a funnel cannot vouch for the rest, nor rule it out.
    """

    def errors(points: Array, values: Array) -> Array:
        r, log_jacobians = transport.to_reference(points)
        return values - log_shape(r, transport.tail) - log_jacobians

    at_states = errors(held[:, :-1], held[:, -1])
    if not at_states.std() < _CLOSE_AT_STATES:
        return False
    draws = transport.from_reference(
        np.random.default_rng(0).standard_normal((_DRAWS, len(transport.order)))
    )
    at_draws = errors(draws, np.array(list(map(log_density, draws)))) - at_states.mean()
    return bool(np.mean(np.abs(at_draws) < _CLOSE_AT_DRAWS) >= 0.8)


def _causes_first(states: Array) -> Indices:
    """An order in which a coordinate tends to precede those whose mean or spread it sets."""
    w = (states - states.mean(axis=0)) / states.std(axis=0)
    entropies = np.zeros((w.shape[1],) * 2)  # of the column's coordinate, given the row's
    for j, cause in enumerate(w.T):
        powers = np.vander(cause, 3)
        rest = w - powers @ np.linalg.lstsq(powers, w, rcond=None)[0]
        logs = np.log(np.abs(rest) + 1e-12)
        log_scales = np.outer(cause, cause @ logs / len(w))
        entropies[j] = np.log((rest * np.exp(-log_scales)).std(axis=0) + 1e-12)
    np.fill_diagonal(entropies, 0.0)
    return np.argsort((entropies - entropies.T).sum(axis=1), kind="stable")
