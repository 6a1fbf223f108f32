"""The log-posterior as the search sees it: with circles unrolled, and a penalty as a wall."""

import math

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.inference.circles import TURN, Circles
from daslice.kernels.inference.evaluations import Evaluations, walled
from daslice.kernels.surrogates.density import Density, Values, log_prior
from daslice.kernels.target.frame import Frame

_WIDEST = 1.5  # of a shape, in the prior's sd: steps along a wider one would lead absurdly far


class Landscape(Density):
    """A view of a level's evaluations, in the coordinates that a climb moves in."""

    def __init__(self, evaluations: Evaluations, reach: Array, unrolls: bool = True) -> None:
        """`reach` is the prior's scale, or without one a guess from the start."""
        self.evaluations, self.reach, self.dim = evaluations, reach, len(reach)
        self.prior = evaluations.prior
        self.circles = evaluations.circles if unrolls else Circles([], np.empty(0))
        self._penalty, solver = evaluations.penalty, evaluations.solver
        # Under fixed noise, `evaluate` gives the residuals, and they are all that a climb needs.
        self.solver = solver if solver and not solver.has_fixed_noise else None

    def log_likelihoods(self, points: Array) -> Array:
        """As the model gives them."""
        return self.evaluations.log_likelihoods(self.circles.cut_open(points)).values

    def evaluate(self, points: Array, are_differences: bool = False) -> Values:
        """Under Gaussian noise, the values are a constant less half the residuals' squares."""
        cut = self.circles.cut_open(points)
        values, residuals = self.evaluations.log_likelihoods(cut, are_differences, True)
        if residuals is not None and self.prior is not None:
            of_prior = self.prior.whiten(self._without_angles(points))
            residuals = np.column_stack([residuals, of_prior])
        return Values(walled(values, self._penalty) + self.log_prior(points), residuals)

    def log_prior(self, points: Array) -> Array:
        circles = len(self.circles.columns) * math.log(math.sqrt(math.tau) / TURN)
        return log_prior(self.prior, self._without_angles(points)) + circles

    def seen(self) -> tuple[Array, Array]:
        seen = self.evaluations.seen
        points = self.circles.unrolled(seen.points)
        return points, walled(seen.log_likelihoods, self._penalty) + self.log_prior(points)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """From the prior, in antithetic pairs."""
        assert self.prior
        half = generator.standard_normal((-(-count // 2), self.dim))
        normals = np.vstack([half, -half])[:count]
        return self.circles.unrolled(self.prior.centre + self.prior.colour(normals))

    def in_unit_cube(self, points: Array) -> Array:
        """Coordinates for distances, in which the prior is uniform. A circle takes two."""
        assert self.prior
        angles = math.tau / TURN * points[:, self.circles.columns]
        cube = special.ndtr(self.prior.whiten(self._without_angles(points)))
        return np.column_stack([cube, np.cos(angles) / 4, np.sin(angles) / 4])

    def within_prior(self, frame: Frame) -> Frame:
        """The same shape, narrowed wherever it is much wider than the prior."""
        if self.prior is None or (frame.scales() < _WIDEST * self.reach).all():
            return frame
        axes = self.prior.whiten_directions(frame.colour(identity := np.eye(self.dim)))
        turn, widths, _ = np.linalg.svd(axes)
        shrink = np.minimum(1, _WIDEST / widths)
        inverse = (turn / shrink @ turn.T) @ frame.whiten_directions(identity).T
        return Frame(frame.centre, frame.colour(turn * shrink @ turn.T).T, inverse)

    def _without_angles(self, points: Array) -> Array:
        if not self.circles.columns:
            return points
        points = points.copy()
        points[:, self.circles.columns] = 0.0
        return points
