"""Slice steps in the reference's coordinates, each made by the compiled loop.

They are generalised elliptical slices (Nishihara, Murray and Adams 2014), or slices along each axis
in turn (Neal 2003).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.engine.walker import Walker
from daslice.kernels.inference.sample.moves import Trace
from daslice.kernels.kernel import Kernel, Target
from daslice.kernels.learning.reference import Reference
from daslice.kernels.samplers import SAMPLERS
from daslice.kernels.surrogates.density import Density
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
        dim = points.shape[1]
        seeds = generator.integers(2**63, size=len(points)).tolist()
        transitions = steps if self.widths is None else steps * dim

        def walk(chain: int) -> tuple[Array, int]:
            kernel = self._kernel(_starting_at(density, float(values[chain])))
            walker = Walker(kernel, dim, np.random.SeedSequence(seeds[chain]))
            walker.start(points[chain])
            rows, kept = np.zeros((transitions, walker.row_size)), np.empty((records, dim + 1))
            for record in kept:
                walker.run(rows, np.zeros((transitions, 0, dim)))
                record[:dim], record[dim] = rows[-1, :dim], rows[-1, dim + 1]
            return kept, walker.evaluations[0]

        walks, calls = zip(*density.each(walk, range(len(points))), strict=True)
        return Trace(np.array(walks)[..., :dim], np.array(walks)[..., dim], sum(calls))

    def _kernel(self, log_density: Callable[[Array], float]) -> Kernel:
        target, reference = Target((log_density,), None), self.reference
        if self.widths is None:
            ellipses = SAMPLERS["elliptical"]
            return Kernel(
                target, ellipses, 1.0, reference.frame, reference.tail, warp=reference.warp
            )
        axes, lines = Frame.diagonal(reference.frame.centre, self.widths), SAMPLERS["hit-and-run"]
        return Kernel(
            target, lines, 1.0, axes, doubling=self.doubling, along_axes=True, warp=reference.warp
        )


def _starting_at(density: Density, value: float) -> Callable[[Array], float]:
    """The loop first asks for its start, which is already paid for."""
    unasked = [value]
    return lambda x: unasked.pop() if unasked else density.at(x)
