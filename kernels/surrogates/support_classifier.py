"""Where the support ends, learnt as soft planes between the points inside and those outside.

The chance of being inside is a product of logistic regressions, which describes a convex polytope.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from daslice.kernels.arrays import Array
from daslice.kernels.learning.transport_start import frame_of
from daslice.kernels.target.frame import Frame

_SOFTNESS = 1e-3  # a penalty on the planes' steepness
_NEW_PLANES = 4  # in one fit
_MARGIN = 1.5  # in logits. To shut out some of the support costs more than a wasted call


@dataclass(frozen=True)
class SupportClassifier:
    """The chance that the likelihood is finite at a point."""

    frame: Frame
    planes: Array  # a column a plane: its slopes in the frame, then its offset

    def __call__(self, points: Array) -> Array:
        """The log of the chance that each point is inside."""
        logits = _padded(self.frame.whiten(points)) @ self.planes
        return special.log_expit(logits + _MARGIN).sum(axis=1)

    def planes_in(self, frame: Frame) -> Array:
        slopes = self.frame.whiten_directions(frame.colour(np.eye(len(frame.centre))))
        offsets = _padded(self.frame.whiten(frame.centre[None])) @ self.planes
        return np.vstack([slopes @ self.planes[:-1], offsets])


def fit_support(
    inside: Array, outside: Array, rough: Frame, previous: SupportClassifier | None
) -> SupportClassifier:
    dim = inside.shape[1]
    frame = frame_of(inside, rough) if len(inside) > 4 * dim else rough
    balance = max(1.0, len(outside) / len(inside))
    inner, outer = (_padded(frame.whiten(points)) for points in (inside, outside))
    # Far points would outweigh all others.
    inner, outer = (w * np.minimum(1, (5 + dim) / _lengths(w))[:, None] for w in (inner, outer))

    def loss(flat: Array) -> tuple[float, Array]:
        planes = flat.reshape(dim + 1, -1)
        within, beyond = inner @ planes, outer @ planes
        chances = np.minimum(special.log_expit(beyond).sum(axis=1), -1e-9)
        # An outside point that no plane can explain, as in a hole, has a bounded loss.
        missing = 0.02 - np.expm1(chances)
        value = -balance * special.log_expit(within).sum() - np.log(missing).sum()
        pulls = (np.exp(chances) / missing)[:, None] * special.expit(-beyond)
        gradient = outer.T @ pulls - balance * inner.T @ special.expit(-within) + _SOFTNESS * planes
        return value + _SOFTNESS * (planes**2).sum() / 2, gradient.ravel()

    def improved(planes: Array) -> tuple[float, Array]:
        options = {"maxiter": 60}
        found = optimize.minimize(
            loss, planes.ravel(), jac=True, method="L-BFGS-B", options=options
        )
        return found.fun, found.x.reshape(planes.shape)

    box = np.vstack([np.hstack([np.eye(dim), -np.eye(dim)]), np.full(2 * dim, 2.0)])
    cost, planes = improved(previous.planes_in(frame) if previous else 2 * box)
    for _ in range(min(_NEW_PLANES, 3 * dim + 6 - planes.shape[1])):
        missed = outer[special.log_expit(outer @ planes).sum(axis=1) > -0.7, :-1]
        if not len(missed):
            break
        directions = missed / _lengths(missed)[:, None]
        typical = int(np.argmax((np.maximum(directions @ directions[:300].T, 0) ** 3).sum(axis=1)))
        plane = np.append(-2 * directions[typical], 2 * min(_lengths(missed)[typical], 2.0))
        new_cost, more = improved(np.column_stack([planes, plane]))
        if not new_cost < cost - 2:
            break
        cost, planes = new_cost, more
    return SupportClassifier(frame, planes[:, np.unique((outer @ planes).argmin(axis=1))])


def _padded(w: Array) -> Array:
    return np.column_stack([w, np.ones(len(w))])


def _lengths(rows: Array) -> Array:
    return np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
