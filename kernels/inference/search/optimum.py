"""A local optimum of the posterior, and the test of whether a point is on its hill."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.circles import Circles
from daslice.kernels.target.frame import Frame

# In the log-density. Chains cross a shallower valley, and a jagged likelihood is full of them.
_VALLEY = 1.5


@dataclass
class Optimum:
    """A peak of the posterior, with its shape."""

    frame: Frame  # Laplace's approximation, with circles unrolled
    value: float
    climbs: int = 0  # from independent starts, that ended here
    is_kept: bool = False  # as a mode, however light it seems

    @property
    def log_mass(self) -> float:
        return (
            self.value + self.frame.log_volume() + len(self.frame.centre) / 2 * math.log(math.tau)
        )

    def squares(self, x: Array, circles: Circles) -> float:
        return float((self.frame.whiten(circles.nearest(x, self.frame.centre)) ** 2).sum())

    def holds(self, x: Array, value: float, circles: Circles) -> bool:
        """Whether x is near, and about as high as Laplace's approximation says."""
        squares = self.squares(x, circles)
        is_near = squares < 7 + 2 * len(x)
        return is_near and self.value - squares - 1 < value < self.value + 0.5 - squares / 8

    def shares_hill(
        self, x: Array, value: float, circles: Circles, evaluate: Callable[[Array], Array]
    ) -> bool:
        """The hill-valley test (Ursem 1999): whether the straight way from a lower x only rises."""
        if value > self.value + 0.5:
            return False
        if self.holds(x, value, circles):
            return True
        way, heights = circles.nearest(self.frame.centre, x) - x, {0.0: value, 1.0: self.value}
        for share in (0.5, 0.15, 0.8):
            heights[share] = float(evaluate((x + share * way)[None])[0])
            path = np.array([heights[place] for place in sorted(heights)])
            valleys = np.minimum(np.maximum.accumulate(path), self.value) - path
            if not valleys.max() < _VALLEY:
                return False
        return True
