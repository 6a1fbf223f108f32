"""Slice steps for pooled chains, each made by a `Walker` in the reference's coordinates."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.engine.walker import Walker
from daslice.kernels.inference.pooled.density import Density, Trace
from daslice.kernels.inference.pooled.reference import Reference
from daslice.kernels.kernel import Kernel, Target
from daslice.kernels.samplers import SAMPLERS
from daslice.kernels.target.frame import Frame

ELLIPSES, AXES = "elliptical slices", "slices along the axes"


@dataclass(frozen=True)
class Slices:
    """Ellipses about the reference, which are reversible; or, given `widths`, sweeps of axes."""

    reference: Reference
    widths: Array | None = None
    doubling: bool = False  # not exact

    @property
    def name(self) -> str:
        return ELLIPSES if self.widths is None else AXES

    def move(
        self,
        density: Density,
        points: Array,
        values: Array,
        records: int,
        steps: int,
        generator: np.random.Generator,
    ) -> Trace:
        dim, margins = points.shape[1], self.reference.margins
        starts, log_jacobians = self.reference.straighten(points)
        known = values + log_jacobians
        seeds = generator.integers(2**63, size=len(points)).tolist()
        transitions = steps if self.widths is None else steps * dim

        def walk(chain: int) -> tuple[Array, int]:
            kernel = self._kernel(self._straightened(density, float(known[chain]), dim))
            walker = Walker(kernel, dim, np.random.SeedSequence(seeds[chain]))
            walker.start(starts[chain])
            rows, kept = np.zeros((transitions, walker.row_size)), np.empty((records, dim + 1))
            for record in kept:
                walker.run(rows, np.zeros((transitions, 0, dim)))
                record[:dim], record[dim] = rows[-1, :dim], rows[-1, dim + 1]
            return kept, walker.evaluations[0]

        walks, calls = zip(*density.each(walk, range(len(points))), strict=True)
        z, seen = np.array(walks)[..., :dim], np.array(walks)[..., dim]
        if margins is None:
            return Trace(z, seen, sum(calls))
        return Trace(margins.inverse(z), seen - margins.log_jacobian(z), sum(calls))

    def _kernel(self, log_density: Callable[[Array], float]) -> Kernel:
        target, frame = Target((log_density,), None), self.reference.frame
        if self.widths is None:
            return Kernel(target, SAMPLERS["elliptical"], 1.0, frame, self.reference.tail)
        axes = Frame.diagonal(frame.centre, self.widths)
        lines = SAMPLERS["hit-and-run"]
        return Kernel(target, lines, 1.0, axes, doubling=self.doubling, along_axes=True)

    def _straightened(self, density: Density, at_start: float, dim: int) -> Callable[..., float]:
        """The log-density of z. A walker first asks for its start, which is already paid for."""
        margins, unasked = self.reference.margins, [at_start]
        invert = margins and margins.point_inverse()

        def log_density(z: Array) -> float:
            if unasked:
                return unasked.pop()
            if not invert:
                return density.at(z)
            x = np.empty(dim)
            log_jacobian = invert(z, x)
            return density.at(x) + log_jacobian if log_jacobian < math.inf else -math.inf

        return log_density
