"""Ideal slice sampling: draw from the cheapest level's slice until the other levels pass."""

from daslice.kernels.engine.jit import compiled
from daslice.kernels.engine.native import call_python
from daslice.kernels.engine.plane import Plane, in_slice
from daslice.kernels.samplers.sampler import BaseMeasure, Sampler
from daslice.kernels.samplers.slicing import Collapsed

MAX_TRIES = 1_000_000


@compiled
def transition(plane: Plane) -> tuple[float, float]:
    for _ in range(MAX_TRIES):
        call_python(plane.settings.draw_from_level_set)  # stores its draw as the direction z
        if in_slice(plane, 0.0, 1.0, plane.settings.levels):
            return 0.0, 1.0
    raise Collapsed


SAMPLER = Sampler(transition, BaseMeasure.LEVEL_SETS)
