"""A broad base under a narrow peak, which every climb passes on its way up."""

import math

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.inference.rounds import Round
from daslice.kernels.inference.search.multistart import OTHER_SCALE, Multistart
from daslice.kernels.inference.search.optimum import Optimum
from daslice.kernels.target.frame import Frame

_FAR = 6.0  # in sd, beyond a mode's bulk: up to here its own fit can follow a tail
_HEAVY = 0.05  # of the mass: a lighter base is left to the fit, as a tail


def find_base(
    search: Multistart, modes: list[Optimum], rounds: list[Round], log_mass: float
) -> Optimum | None:
    """The mass far from all modes as one more, if it is far wider than they are in every way.

    No one shape serves both, neither for a fit nor for slice sampling. The search's draws of the
    prior may show it, or else the fit's own.
    """
    draws = search.evaluations.circles.unrolled(np.concatenate([one.points for one in rounds]))
    base = _base_in(modes, draws, np.concatenate([one.log_weights for one in rounds]), log_mass)
    if base is None and search.scouts:
        return _base_in(modes, search.scouts.points, search.scouts.log_likelihoods, log_mass)
    return base


def _base_in(
    modes: list[Optimum], points: Array, log_weights: Array, known: float
) -> Optimum | None:
    """`known` is the log of the mass that the fit has seen."""
    count, dim = points.shape
    radii = [np.linalg.norm(one.frame.whiten(points), axis=1) for one in modes]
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
    if not frame.log_volume() > max(one.frame.log_volume() for one in modes) + OTHER_SCALE:
        return None
    axes = frame.colour(np.eye(dim))
    stretches = np.linalg.svd(modes[0].frame.whiten_directions(axes), compute_uv=False)
    if stretches.min() < stretches.max() ** 0.5:  # a ridge that goes on, or curves
        return None
    return Optimum(frame, log_mass - frame.log_volume() - dim / 2 * math.log(math.tau))
