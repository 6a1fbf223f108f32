"""The references of all modes as one mixture, which lets subchains move between the modes.

A chain carries a mode's label k, and samples the density times the share of reference k in the
sum of all references. So the points have that density's law however the modes overlap (Pompe,
Holmes and Łatuszyński 2020).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.arrays import Array
from daslice.kernels.inference.sample.kernel import Candidates
from daslice.kernels.learning.reference import Reference
from daslice.kernels.surrogates.density import Changed, Density

MATTERS = 0.02  # the weight of a mode that chains must start in, and visit
_LEAST_ARRIVALS = 5


@dataclass(frozen=True)
class References:
    """One for each mode."""

    parts: list[Reference]
    rough_weights: Array  # of the modes

    def log_density(self, points: Array) -> Any:
        """Of their mixture in equal parts."""
        logs = [part.log_density(points) for part in self.parts]
        return np.logaddexp.reduce(logs, axis=0) - math.log(len(logs))

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        labels = generator.integers(len(self.parts), size=count)
        draws = np.array([part.draw(count, generator) for part in self.parts])
        return draws[labels, np.arange(count)]

    def log_share(self, points: Array, label: int) -> Any:
        if len(self.parts) == 1:
            return 0.0
        logs = [part.log_density(points) for part in self.parts]
        return logs[label] - np.logaddexp.reduce(logs, axis=0)

    def within(self, density: Density, label: int) -> Density:
        """What a chain with this label samples."""
        return density if len(self.parts) == 1 else _WithinMode(density, self, label)

    def jump(
        self, density: Density, chains: Candidates, generator: np.random.Generator
    ) -> Candidates:
        """Propose the point that is to another mode's reference what this one is to its own."""
        modes, count = len(self.parts), len(chains.points)
        if modes == 1:
            return chains
        labels = (chains.labels + generator.integers(1, modes, count)) % modes
        points, gains = np.empty_like(chains.points), np.empty(count)
        for row, (x, old, new) in enumerate(zip(chains.points, chains.labels, labels, strict=True)):
            w, before = self.parts[old].whiten(x)
            points[row] = y = self.parts[new].colour(w)
            after = self.parts[new].whiten(y)[1]
            gains[row] = after + self.log_share(y, new) - before - self.log_share(x, old)
        values = density(points)
        taken = values - chains.log_surrogate + gains > -generator.exponential(size=count)
        return chains.where(taken, Candidates(points, values, labels))

    def warnings(self, labels: NDArray[np.intp]) -> list[str]:
        """Given the kept chains' labels, on (step, chain)."""
        modes = len(self.parts)
        arrivals = np.bincount(labels[1:][np.diff(labels, axis=0) != 0], minlength=modes)
        shares = np.bincount(labels.ravel(), minlength=modes) / max(labels.size, 1)
        matter = np.maximum(shares, self.rough_weights) > MATTERS
        if matter.sum() < 2 or arrivals[matter].min() >= _LEAST_ARRIVALS:
            return []
        return [
            f"The posterior has {matter.sum()} separate modes, and the chains entered one of them "
            f"only {arrivals[matter].min()} times, so the modes' weights may be wrong."
        ]


@dataclass(frozen=True)
class _WithinMode(Changed):
    base: Density
    references: References
    label: int

    def change(self, points: Array, values: Any) -> Any:
        return values + self.references.log_share(points, self.label)
