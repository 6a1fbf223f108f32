"""One climb, from a start to an optimum that is new or already known."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.search.evolution import evolve
from daslice.kernels.inference.search.landscape import Landscape
from daslice.kernels.inference.search.nearby_solves import NearbySolves
from daslice.kernels.inference.search.optimum import Optimum
from daslice.kernels.inference.search.quasi_newton import QuasiNewton
from daslice.kernels.target.frame import Frame

DISTANT = 100.0  # in the log-density: no optimum that is further down is kept or climbed to
MOST_EVOLVED_DIMENSIONS = 20  # beyond, an evolution strategy takes tens of thousands of calls
_SLOW = 0.01  # of the way that is left, in five steps: a slower climb is at a peak
_CAUTIOUS = 0.1  # of the prior's scale: the first shape, where none is known
_LEAST_SPREAD = 0.01  # of the prior's scale, for an evolution strategy that takes over


class Start(NamedTuple):
    """Where and how a climb begins."""

    point: Array
    value: float
    shape: Frame | None = None  # a guess at the optimum's
    spread: float = 0.0  # if positive, an evolution strategy goes first, with steps this long
    is_independent: bool = False  # of the optima that are known, so that it counts as evidence


class Climb:
    """A local optimiser, which stops early on a known hill or far below the best."""

    def __init__(
        self,
        landscape: Landscape,
        start: Start,
        known: Sequence[Optimum],
        most_calls: float,
        seed: int,
        solved: Array | None = None,
    ) -> None:
        """`solved` are points whose outputs it may learn its slopes from."""
        self.start = start
        self.host: Optimum | None = None  # the known optimum that it has joined
        self._landscape, self._known, self._most, self._seed = landscape, known, most_calls, seed
        shape = start.shape or Frame.diagonal(start.point, _CAUTIOUS * landscape.reach)
        frame = Frame(start.point, shape.factor, shape.inverse)
        self._nearby = None if solved is None else NearbySolves(landscape, solved)
        self._local = QuasiNewton(landscape, start.value, frame, self._nearby)
        self._earlier_calls = 0
        self._evolved: Optimum | None = None
        self._is_hopeless = False

    @property
    def optimum(self) -> Optimum:
        return self._evolved or Optimum(self._local.frame, self._local.value)

    @property
    def calls(self) -> int:
        return self._earlier_calls + self._local.calls

    @property
    def was_still_rising(self) -> bool:
        """Given up on a long slope, which unlike a low peak is no sign of ruggedness."""
        heights = self._local.heights
        top = max((one.value for one in self._known), default=math.inf)
        return self._is_hopeless and heights[-1] - heights[-6] > _SLOW * (top - heights[-1])

    def ascend(self) -> "Climb":
        start, reach = self.start, self._landscape.reach
        if start.spread:
            self._evolve(Frame.diagonal(start.point, start.spread * reach), 4 + len(reach))
            self._restart_from(self.optimum)
        if self._may_go_on():
            if not (start.spread or start.shape or self._landscape.evaluations.solver):
                self._local.scale_axes(3)
            self._local.ascend(self._may_go_on)
            self._evolve_if_stalled()
        return self

    def measure(self, known: Sequence[Optimum]) -> None:
        """Find the shape of an optimum that matters."""
        self._known = known
        if self._evolved is None and self.calls < self._most:
            self._local.measure(self._may_go_on)
            self._evolve_if_stalled()

    def find_host(self, known: Sequence[Optimum]) -> Optimum | None:
        """Among the two nearest optima, one whose hill this climb is on."""
        x, value, circles = self.optimum.frame.centre, self.optimum.value, self._landscape.circles
        for optimum in sorted(known, key=lambda one: one.squares(x, circles))[:2]:
            if self.host is None and optimum.shares_hill(x, value, circles, self.evaluate):
                self.host = optimum
        return self.host

    def evaluate(self, points: Array) -> Array:
        return self._local.evaluate(points)

    def _may_go_on(self) -> bool:
        local, dim = self._local, self._landscape.dim
        gap = max((one.value for one in self._known), default=-math.inf) - local.value
        if len(local.heights) > 9 + dim:
            self._is_hopeless = gap > max(DISTANT, 10 * (local.heights[-1] - local.heights[-6]))
        # Once it is as high as typical draws are, the fit would find what else is near.
        if gap < 2 + dim / 2 and len(local.heights) % 2:
            self.find_host(self._known)
        is_free = self._is_free(local.frame.centre, local.value)
        return is_free and not self._is_hopeless

    def _is_free(self, x: Array, value: float) -> bool:
        """Whether it has calls left, and has joined no optimum."""
        hosts = (one for one in self._known if one.holds(x, value, self._landscape.circles))
        self.host = self.host or next(hosts, None)
        return self.host is None and self.calls < self._most

    def _evolve_if_stalled(self) -> None:
        local, landscape = self._local, self._landscape
        if not local.is_stalled or local.has_outputs or landscape.dim > MOST_EVOLVED_DIMENSIONS:
            return
        if self.calls >= self._most or self.find_host(self._known):
            return
        axes = local.sound.colour(np.eye(landscape.dim))
        if landscape.prior:
            axes = np.vstack([axes, np.diag(_LEAST_SPREAD * landscape.reach)])
        self._evolve(Frame.spanning(local.frame.centre, axes), None)

    def _evolve(self, frame: Frame, population: int | None) -> None:
        found = evolve(self.evaluate, frame, self._seed, self._is_free, population)
        if found and found.value > self._local.value - 1:
            self._evolved = Optimum(self._landscape.within_prior(found.frame), found.value)

    def _restart_from(self, optimum: Optimum) -> None:
        self._earlier_calls, self._evolved = self.calls, None
        self._local = QuasiNewton(self._landscape, optimum.value, optimum.frame, self._nearby)
