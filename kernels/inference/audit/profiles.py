"""Follow a ridge beyond the points that are known, by continuation along its profile.

Each step predicts along the ridge, and corrects across it by a short climb, as for a profile
likelihood (Raue et al. 2009). Random steps fall off a ridge that is both thin and curved.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from daslice.kernels.arrays import Array
from daslice.kernels.inference.evaluations import Evaluations
from daslice.kernels.inference.search.landscape import Landscape
from daslice.kernels.inference.search.quasi_newton import QuasiNewton
from daslice.kernels.surrogates.density import Values
from daslice.kernels.surrogates.proposal import Proposal
from daslice.kernels.target.frame import Frame

_MOST_STEPS = 10  # more follow a longer ridge
_STRIDE = 1.5  # in the sd of the points at its end: a longer one needs a longer climb
_GROWTH = 1.3  # of the stride: a faster one covers a long ridge sooner, and a bend worse
_AGREES = 1.0  # in the log-density: where the fit is this close, it knows where the ridge goes
# Of the depth below what is typical, by which it may be further off. One that extrapolates follows
# a ridge by itself once it is roughly right.
_RELATIVE = {False: 0.1, True: 0.5}
_NEGLIGIBLE = 2e-4  # of the mass, in one stride: there the ridge has ended
_SLOW = 0.2  # of the way that is left, in two steps: a slower climb will find nothing typical


class Crest(NamedTuple):
    """The top of a section across a ridge."""

    point: Array
    value: float
    log_mass: float  # of the stretch of ridge that it stands for, by Laplace's method


class _Section(Landscape):
    """The posterior on a plane across the ridge."""

    def __init__(self, whole: Landscape, origin: Array, axes: Array) -> None:
        self._whole, self.origin, self._axes = whole, origin, axes
        self.dim, self.reach, self.prior = len(axes), np.full(len(axes), 3.0), None
        self.solver = None

    def points(self, steps: Array) -> Array:
        return self.origin + steps @ self._axes

    def evaluate(self, points: Array, are_differences: bool = False) -> Values:
        return self._whole.evaluate(self.points(points), are_differences)


@dataclass
class Profiler:
    """Follows ridges from their known ends, within a budget of calls."""

    evaluations: Evaluations
    proposal: Proposal
    level: float  # of log(posterior / proposal), above which a place is missed
    lowest: float  # the least log-posterior that is typical
    log_mass: float  # the posterior's
    calls_left: float

    def follow(self, ends: Array, inwards: Array, factors: Array) -> list[Crest]:
        """From each end, away from the mean of its neighbours, whose scatter has that factor."""
        dim, alongs = ends.shape[1], np.linalg.solve(factors, (ends - inwards)[..., None])[..., 0]
        rows = np.flatnonzero((lengths := np.linalg.norm(alongs, axis=1)) > 0)
        if not (len(rows) and self._can_go_on(dim)):
            return []
        whole = Landscape(self.evaluations, np.ones(dim), unrolls=False)
        strides = (ends - inwards)[rows] / lengths[rows, None] * _STRIDE
        values = whole(ends[rows] + strides)  # most ridges end here, so these go in one batch
        self.calls_left -= len(rows)
        crests = []
        for row, stride, value in zip(rows, strides, values.tolist(), strict=True):
            axes = (factors[row] @ linalg.null_space(alongs[row, None])).T
            crests += self._follow(whole, ends[row], stride, axes, value)
        return crests

    def _can_go_on(self, dim: int) -> bool:
        return (dim + 4) ** 2 < self.calls_left

    def _follow(
        self, whole: Landscape, end: Array, stride: Array, axes: Array, first_value: float
    ) -> list[Crest]:
        dim, crests, paid = len(end), list[Crest](), [first_value]
        lowest = self.lowest + (dim - 1) / 2  # typical points lie so far below their crest
        while len(crests) < _MOST_STEPS and self._can_go_on(dim):
            point, self.calls_left = end + stride, self.calls_left - (not paid)
            value = paid.pop() if paid else whole.at(point)
            if value == -math.inf:
                break
            if not crests and self._is_known(point, value):
                if value < self.lowest or not self.proposal.fit.ends_with_its_data:
                    break
                stride, end = _GROWTH * stride, point
                continue
            if dim > 1:
                section = _Section(whole, point, axes)
                climb = _climb(section, value, lowest, self.calls_left)
                point, value = section.points(climb.frame.centre), climb.value
                axes = climb.frame.colour(np.eye(dim - 1)) @ axes
                self.calls_left -= climb.calls
            log_volume = np.linalg.slogdet(np.vstack([axes, point - end]))[1]
            log_mass = value + log_volume + (dim - 1) / 2 * math.log(math.tau)
            if not (value > lowest and log_mass > self.log_mass + math.log(_NEGLIGIBLE)):
                break
            crests.append(Crest(point, value, log_mass))
            stride, end = _GROWTH * (point - end), point
        return crests

    def _is_known(self, point: Array, value: float) -> bool:
        """Whether the fit is right here, and its envelope lets the proposal follow it."""
        fit = self.proposal.fit
        slack = _AGREES + _RELATIVE[fit.extrapolates] * max(self.lowest - value, 0.0)
        return abs(value - fit.at(point)) < slack and value - self.proposal.at(point) < self.level


def _climb(section: _Section, value: float, lowest: float, most_calls: float) -> QuasiNewton:
    start = Frame.diagonal(np.zeros(section.dim), np.ones(section.dim))
    climb = QuasiNewton(section, value, start)

    def may_go_on() -> bool:
        gain = climb.value - climb.heights[-3] if len(climb.heights) > 3 else math.inf
        return climb.calls < most_calls and gain > max(_SLOW * (lowest - climb.value), 0.2)

    climb.ascend(may_go_on)
    if climb.value > lowest and climb.calls < most_calls:
        climb.take_shape()
    return climb
