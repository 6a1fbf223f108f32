"""Keep a cheap level from hiding any part of the posterior.

Where it fails next to its bulk and the exact level does not, the exact level stands in for it.
And a little of a Student-t is added, so that it is positive everywhere.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.sample.pooled_chains import PooledChains
from daslice.kernels.learning.reference import Reference
from daslice.kernels.surrogates.density import Changed, Density, Values

_PROBES, _SUSPECTS = 1500, 12  # cheap and exact evaluations: more find a smaller hole
STUDENT_SHARE = 0.005  # more would trap subchains in its tails


@dataclass(frozen=True)
class Patched(Changed):
    """Below `floor`, the exact log-posterior less `offset` replaces the cheap one."""

    base: Density
    exact: Density
    floor: float
    offset: float

    def at(self, x: Array) -> float:
        value = self.base.at(x)
        return value if value >= self.floor else self.exact.at(x) - self.offset

    def evaluate(self, points: Array) -> Values:
        values, residuals = self.base.evaluate(points)
        if (holes := values < self.floor).any():
            values[holes] = self.exact(points[holes]) - self.offset
        return Values(values, residuals)


@dataclass(frozen=True)
class WithTails(Changed):
    """A density mixed with a little of some Student-t laws, so that it is positive everywhere."""

    base: Density
    students: list[tuple[Reference, float]]  # each with its log-weight

    def change(self, points: Array, values: Any) -> Any:
        for student, log_weight in self.students:
            values = np.logaddexp(values, log_weight + student.log_density(points))
        return values


def find_holes(
    pools: Sequence[PooledChains], exact: Density, offset: float, generator: np.random.Generator
) -> tuple[Patched | None, float]:
    """A patch if the cheap level needs one, and the share of tried points that it would cover.

    `offset` is the typical log(exact / cheap). The suspects are the points at which the cheap
    level is far too low after the shortest steps from its bulk.
    """
    cheap, dim = pools[0].density, pools[0].points.shape[1]
    lengths = np.geomspace(0.03, 1.0, _PROBES)[:, None]
    probes, lowest = [], math.inf
    for pool in pools:
        states, values = pool.recent()
        starts = states[generator.integers(len(states), size=_PROBES)]
        probes.append(
            starts + lengths * (pool.plain.draw(_PROBES, generator) - pool.plain.frame.centre)
        )
        lowest = min(lowest, float(np.quantile(values, 0.02)))
    points, floor = np.stack(probes, axis=1).reshape(-1, dim), lowest - 20 - 3 * dim**0.5
    suspects = points[cheap(points) < floor][: _SUSPECTS * len(pools)]
    if not len(suspects) or exact(suspects).max() - offset < lowest - 2:
        return None, 0.0
    return Patched(cheap, exact, floor, offset), float((cheap(points[::5]) < floor).mean())


def with_tails(
    cheap: Density, pools: Sequence[PooledChains], generator: np.random.Generator
) -> Density:
    """Add a Student-t about each mode, with a small share of that mode's mass."""
    parts = []
    for pool in pools:
        student = Reference(pool.plain.frame, min(pool.plain.tail, 8.0))
        states, values = pool.recent()
        # The lesser of two rough figures for the mass: too much Student-t would trap subchains.
        gaps = student.log_density(states) - values
        draws = pool.reference.draw(300, generator)
        ratios = pool.density(draws) - pool.reference.log_density(draws)
        log_mass = min(np.logaddexp.reduce(ratios) - math.log(len(draws)), -np.quantile(gaps, 0.9))
        parts.append((student, math.log(STUDENT_SHARE) + max(log_mass, -gaps.max() - 50)))
    return WithTails(cheap, parts)
