"""Periodic parameters, in the two forms that the steps need.

Fits and chains see a circle cut open, as a coordinate with a standard normal prior. The search sees
it unrolled, as an angle on the whole real line, so that a climb can go round it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.target.frame import Frame

TURN = math.sqrt(12)  # the length of an unrolled circle, which gives its prior a unit variance
_TRIED_CUTS = (np.arange(64) + 0.37) / 64  # none where symmetry would put a mode


@dataclass(frozen=True)
class Circles:
    """The periodic coordinates, and where each is cut open."""

    columns: list[int]
    cuts: Array  # in turns

    def unrolled(self, points: Array) -> Array:
        points = points.copy()
        points[..., self.columns] = TURN * (special.ndtr(points[..., self.columns]) + self.cuts)
        return points

    def cut_open(self, points: Array) -> Array:
        """The inverse of `unrolled`."""
        points = points.copy()
        turns = (points[..., self.columns] / TURN - self.cuts) % 1
        points[..., self.columns] = special.ndtri(np.clip(turns, 1e-15, 1 - 1e-15))
        return points

    def nearest(self, points: Array, target: Array) -> Array:
        """Unrolled points, moved by whole turns to be nearest to `target`."""
        if not self.columns:
            return points
        points = points.copy()
        points[..., self.columns] -= TURN * np.round((points - target)[..., self.columns] / TURN)
        return points

    def cut_open_frame(self, frame: Frame) -> Frame:
        centre, slopes = self.cut_open(frame.centre), np.ones(len(frame.centre))
        u, widths = centre[self.columns], frame.scales()[self.columns]
        slopes[self.columns] = np.minimum(np.exp(u**2 / 2) * math.sqrt(math.tau) / TURN, 1 / widths)
        return Frame(centre, (frame.factor.T * slopes).T, frame.inverse / slopes)

    def away_from(self, frames: Sequence[Frame], masses: Array) -> "Circles":
        """Cut where these unrolled modes have the least mass."""
        centres = np.array([frame.centre[self.columns] for frame in frames]) / TURN
        widths = np.array([frame.scales()[self.columns] for frame in frames]) / TURN
        gaps = (_TRIED_CUTS[:, None, None] - centres + 0.5) % 1 - 0.5
        densities = (masses[:, None] / (1 + (gaps / widths) ** 2)).sum(axis=1)
        return replace(self, cuts=_TRIED_CUTS[densities.argmin(axis=0)])
