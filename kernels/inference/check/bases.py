"""A broad base under a narrow peak, which every climb passes on its way up."""

import math

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.inference.fit.training import Training
from daslice.kernels.inference.search.multistart import OTHER_SCALE
from daslice.kernels.inference.search.optimum import Optimum
from daslice.kernels.inference.state import State
from daslice.kernels.target.frame import Frame

_FAR = 6.0  # in sd, beyond a mode's bulk: up to here its own fit can follow a tail
_HEAVY = 0.05  # of the mass: a lighter base is left to the fit, as a tail


def find_base(state: State, training: Training) -> Optimum | None:
    """The mass far from all modes as one more, if it is far wider than they are in every way.

    No one shape serves both, neither for a fit nor for slice sampling. The search's draws of the
    prior may show it, or else the fit's own.
    """
    drawn, log_mass = np.concatenate(training.drawn), training.log_mass()
    samples = [(state.posterior.circles.unrolled(drawn[:, :-2]), drawn[:, -1])]
    samples += [(rows[:, :-1], rows[:, -1]) for rows in state.search.prior_draws]
    bases = (_base_in(state, *sample, log_mass) for sample in samples)
    return next(filter(None, bases), None)


def _base_in(state: State, points: Array, log_weights: Array, known: float) -> Optimum | None:
    """`known` is the log of the mass that the fit has seen."""
    dim, count = state.oracle.dim, len(points)
    radii = [np.linalg.norm(one.frame.whiten(points), axis=1) for one in state.modes]
    is_far = (np.min(radii, axis=0) > math.sqrt(dim) + _FAR) & np.isfinite(log_weights)
    if is_far.sum() < 2 * dim + 2:
        return None
    points, log_weights = points[is_far], log_weights[is_far]
    if (log_mass := float(special.logsumexp(log_weights, b=1 / count))) < known + math.log(_HEAVY):
        return None
    weights = special.softmax(log_weights / 2)  # tempered, as a few carry most of the mass
    centre = weights @ points
    try:
        frame = Frame.spanning(centre, (points - centre) * np.sqrt(weights)[:, None])
    except np.linalg.LinAlgError:
        return None
    if not frame.log_volume() > max(one.frame.log_volume() for one in state.modes) + OTHER_SCALE:
        return None
    axes = frame.colour(np.eye(dim))
    stretches = np.linalg.svd(state.modes[0].frame.whiten_directions(axes), compute_uv=False)
    if stretches.min() < stretches.max() ** 0.5:  # a ridge that goes on, or curves
        return None
    return Optimum(frame, log_mass - frame.log_volume() - dim / 2 * math.log(math.tau))
