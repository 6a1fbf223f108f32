"""Find stored rows again, which another processor or another cut of a circle has rounded anew."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from daslice.kernels.arrays import Array

_OF_SPREAD, _OF_SIZE = 1e-8, 2e-15  # what rounding may move a row by


class NearbyRows:
    """An index of rows, which finds each again to within rounding."""

    def __init__(self, rows: Array) -> None:
        centre = np.median(rows, axis=0)
        spread = np.median(np.abs(rows - centre), axis=0)
        self._slack = np.maximum(_OF_SPREAD * spread + _OF_SIZE * np.abs(centre), 1e-300)
        self._tree = KDTree(self._scaled(rows))
        self.count = len(rows)

    def all_near(self, row: Array) -> list[int]:
        return list(self._tree.query_ball_point(self._scaled(row), 1, p=np.inf, return_sorted=True))

    def nearest(self, rows: Array) -> NDArray[np.intp]:
        """For each row the index of a stored one, or `count` if none is near."""
        return self._tree.query(self._scaled(rows), p=np.inf, distance_upper_bound=1)[1]

    def _scaled(self, rows: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.clip(np.nan_to_num(rows / self._slack, nan=1e100), -1e100, 1e100)
