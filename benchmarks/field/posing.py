"""What every method is handed: a likelihood that counts its calls, and a prior on the unit cube."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import stats

import daslice


class Meter:
    """Counts the calls of the costly function, and the CPU time inside them."""

    def __init__(self, budget: int) -> None:
        self.budget, self.calls, self.seconds = budget, 0, 0.0

    def counted(self, function: Callable) -> Callable:
        def call(p: Mapping[str, Any]) -> Any:
            self.calls += 1
            began = time.process_time()
            try:
                return function(p)
            finally:
                self.seconds += time.process_time() - began

        return call


class UnitCube:
    """A named prior, as a map from the unit cube."""

    def __init__(self, prior: Mapping[str, Any]) -> None:
        self._parts, self.periodic, self.dim = {}, [], 0
        for name, law in prior.items():
            if isinstance(law, daslice.Periodic):
                self.periodic.append(self.dim)
                law = stats.uniform(law.low, law.high - law.low)
            median = law.ppf(0.5)
            columns = slice(self.dim, self.dim + median.size) if median.ndim else self.dim
            self._parts[name] = law, columns
            self.dim += median.size

    def values(self, u: np.ndarray) -> np.ndarray:
        """Of points in rows."""
        return np.column_stack([law.ppf(u[:, columns]) for law, columns in self._parts.values()])

    def named(self, x: np.ndarray) -> dict[str, Any]:
        return {name: x[columns] for name, (_, columns) in self._parts.items()}
