"""Choose between an affine frame alone and one after a warp, by the score of held-out states."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.learning.bend_search import is_confirmed, search_bends
from daslice.kernels.learning.margins import Margins, fit_margins
from daslice.kernels.learning.shape import fit_quadratic, fit_shape, lightest_tail, student_score
from daslice.kernels.learning.warps import bends_warp, margins_warp
from daslice.kernels.target.frame import Frame
from daslice.kernels.target.warp import Warp

_LEAST_STATES = 60
_MOST_WARPED = 500  # dimensions
_REQUIRED_GAIN = 0.05  # in the mean log-density of held-out states


class Coordinates(NamedTuple):
    """A Student-t in the warp's coordinates, or in x."""

    warp: Warp | None
    frame: Frame
    tail: float

    def whiten(self, states: Array) -> Array:
        return self.frame.whiten(self.warp.straighten(states)[0] if self.warp else states)


def choose_warp(
    seen: Array,
    earlier: Array,
    affine: Frame,
    present: Coordinates | None,
    log_density: Callable[[Array], float],
) -> Coordinates | None:
    """Warped coordinates, if any pay. Rows are a state and its log-density, prior included.

    `seen` are in their chain's order. `earlier` need not be draws from the posterior.
    """
    dim = seen.shape[1] - 1
    if len(seen) < max(_LEAST_STATES, 4 * dim) or dim > _MOST_WARPED:
        return present
    if fit_quadratic(seen[:, :-1], seen[:, -1], affine):
        return None
    known, held = np.split(seen, [2 * len(seen) // 3])
    rivals = [present[:2]] if present else []
    with np.errstate(all="ignore"):
        if bends := search_bends(known, earlier, affine):
            unit = Frame.diagonal(np.zeros(dim), np.ones(dim))
            if is_confirmed(bends, held, log_density):
                return Coordinates(bends_warp(bends), unit, min(bends.tail, lightest_tail(dim)))
            rivals.append((bends_warp(bends), unit))
        if margins := fit_margins(known[:, :-1]):
            rivals.append((margins_warp(margins), _linearised(margins, affine)))
        if not rivals:
            return None
        best, highest = None, _score(_fitted(None, affine, known), held) + _REQUIRED_GAIN
        for warp, base in rivals:
            with suppress(np.linalg.LinAlgError):
                fit = _fitted(warp, base, known)
                if (score := _score(fit, held)) > highest:
                    best, highest = fit, score
        return _fitted(best.warp, best.frame, seen) if best else None


def _linearised(margins: Margins, affine: Frame) -> Frame:
    """About the same ellipse, in the margins' coordinates."""
    reach = affine.scales()
    low, centre, high = margins.forward(affine.centre + np.outer([-1, 0, 1], reach))
    slopes = (high - low) / (2 * reach)
    return Frame(centre, (affine.factor.T * slopes).T, affine.inverse / slopes)


def _straightened(warp: Warp | None, rows: Array) -> tuple[Array, Array]:
    u, log_jacobians = warp.straighten(rows[:, :-1]) if warp else (rows[:, :-1], 0.0)
    return u, rows[:, -1] + log_jacobians


def _fitted(warp: Warp | None, base: Frame, rows: Array) -> Coordinates:
    return Coordinates(warp, *fit_shape(*_straightened(warp, rows), base, None))


def _score(fit: Coordinates, held: Array) -> float:
    u, log_densities = _straightened(fit.warp, held)
    score = student_score(fit.frame, fit.tail, u) - float(np.mean(log_densities - held[:, -1]))
    return score if math.isfinite(score) else -math.inf
