"""What burn-in learns about the posterior's shape, for `sample(adapt=True)` and `infer` alike.

As in the windowed warm-up of Stan, each window of states gives a new fit. The fit is a Student-t,
after marginal maps or a triangular transport map where held-out states score those higher.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.learning.marginal_maps import MarginalMaps, fit_marginal_maps
from daslice.kernels.learning.reference import Reference
from daslice.kernels.learning.shape import fit_quadratic, fit_shape, lightest_tail
from daslice.kernels.learning.transport_order import fit_in_best_order, is_confirmed
from daslice.kernels.target.frame import Frame

_LEAST_STATES = 60  # below it, held-out scores are noise
_MOST_MAPPED = 500  # dimensions; beyond, the fits cost more than they save
_REQUIRED_GAIN = 0.05  # in the mean log-density of held-out states; a map slows every step


@dataclass
class WarmUp:
    """The references that burn-in has fitted: an affine one, and perhaps a better, mapped one."""

    affine: Reference
    mapped: Reference | None = None

    @property
    def reference(self) -> Reference:
        return self.mapped or self.affine

    def fit_affine(
        self, states: Array, log_likelihoods: Array, guess: Frame, prior: Frame | None
    ) -> None:
        """`guess` must not come from these states, or held-out ones would flatter it."""
        self.affine = Reference(*fit_shape(states, log_likelihoods, guess, prior))

    def fit_maps(self, seen: Array, earlier: Array, log_density: Callable[[Array], float]) -> None:
        """After `fit_affine`. Rows are a state and its log-density, prior included.

        `seen` are in their chains' order. `earlier` need not be draws from the posterior.
        """
        dim = seen.shape[1] - 1
        if len(seen) >= max(_LEAST_STATES, 4 * dim) and dim <= _MOST_MAPPED:
            is_gaussian = fit_quadratic(seen[:, :-1], seen[:, -1], self.affine.frame)
            with np.errstate(all="ignore"):
                self.mapped = None if is_gaussian else self._best_map(seen, earlier, log_density)

    def _best_map(
        self, seen: Array, earlier: Array, log_density: Callable[[Array], float]
    ) -> Reference | None:
        dim, frame = seen.shape[1] - 1, self.affine.frame
        known, held = np.split(seen, [2 * len(seen) // 3])
        rivals = [self.mapped] if self.mapped else []
        if transport := fit_in_best_order(known, earlier, frame):
            unit = Frame.diagonal(np.zeros(dim), np.ones(dim))
            rivals.append(Reference(unit, min(transport.tail, lightest_tail(dim)), transport))
            if is_confirmed(transport, held, log_density):
                return rivals[-1]
        if marginals := fit_marginal_maps(known[:, :-1]):
            rivals.append(Reference(_linearised(marginals, frame), self.affine.tail, marginals))
        if not rivals:
            return None
        best, highest = None, _score(_refitted(self.affine, known), held) + _REQUIRED_GAIN
        for rival in rivals:
            with suppress(np.linalg.LinAlgError):
                if (score := _score(fit := _refitted(rival, known), held)) > highest:
                    best, highest = fit, score
        return _refitted(best, seen) if best else None


def _linearised(marginals: MarginalMaps, affine: Frame) -> Frame:
    """About the same ellipse, in the marginal maps' coordinates."""
    reach = affine.scales()
    low, centre, high = marginals.forward(affine.centre + np.outer([-1, 0, 1], reach))
    slopes = (high - low) / (2 * reach)
    return Frame(centre, (affine.factor.T * slopes).T, affine.inverse / slopes)


def _refitted(start: Reference, rows: Array) -> Reference:
    z, log_jacobians = start.mapped(rows[:, :-1])
    frame, tail = fit_shape(z, rows[:, -1] + log_jacobians, start.frame, None)
    return replace(start, frame=frame, tail=tail)


def _score(fit: Reference, held: Array) -> float:
    score = float(np.mean(fit.log_density(held[:, :-1])))
    return score if math.isfinite(score) else -math.inf
