"""Keep a cheap level from hiding any part of the posterior.

Where it fails next to its bulk and the exact level does not, the exact level stands in for it.
And a little of a Student-t is added, so that it is positive everywhere.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.oracle import Evaluations
from daslice.kernels.inference.pooled.density import Density
from daslice.kernels.inference.pooled.pool import Pool
from daslice.kernels.inference.pooled.reference import Reference

_PROBES, _SUSPECTS = 1500, 12
_STUDENT_SHARE = 0.005


class Patch:
    """Below `floor`, the exact log-posterior less `offset` replaces the cheap one."""

    def __init__(self, exact: Density, floor: float, offset: float) -> None:
        self._exact, self.floor, self._offset = exact, floor, offset

    def over(self, cheap: Density) -> Density:
        def at(x: Array) -> float:
            value = cheap.at(x)
            return value if value >= self.floor else self._exact.at(x) - self._offset

        def rows(points: Array) -> Evaluations:
            values, residuals = cheap.rows(points)
            if (holes := values < self.floor).any():
                values[holes] = self._exact.rows(points[holes]).values - self._offset
            return Evaluations(values, residuals)

        return replace(cheap, at=at, rows=rows)


def find_holes(
    pools: Sequence[Pool], exact: Density, offset: float, generator: np.random.Generator
) -> tuple[Patch | None, float]:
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
    suspects = points[cheap.rows(points).values < floor][: _SUSPECTS * len(pools)]
    if not len(suspects) or exact.rows(suspects).values.max() - offset < lowest - 2:
        return None, 0.0
    return Patch(exact, floor, offset), float((cheap.rows(points[::5]).values < floor).mean())


def with_tails(cheap: Density, pools: Sequence[Pool], generator: np.random.Generator) -> Density:
    """Add a Student-t about each mode, with a small share of that mode's mass."""
    parts = []
    for pool in pools:
        student = Reference(pool.plain.frame, min(pool.plain.tail, 8.0))
        states, values = pool.recent()
        # The lesser of two rough figures for the mass: too much Student-t would trap subchains.
        gaps = student.log_density(states) - values
        draws = pool.reference.draw(300, generator)
        ratios = pool.density.rows(draws).values - pool.reference.log_density(draws)
        log_mass = min(np.logaddexp.reduce(ratios) - math.log(len(draws)), -np.quantile(gaps, 0.9))
        parts.append((student, math.log(_STUDENT_SHARE) + max(log_mass, -gaps.max() - 50)))

    def add(points: Array, values: Array) -> Array:
        for student, log_weight in parts:
            values = np.logaddexp(values, log_weight + student.log_density(points))
        return values

    return cheap.changed(add)
