"""Hit-and-run slice sampling with stepping-out and shrinkage (Łatuszyński and Rudolf 2024)."""

import math

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.engine.jit import compiled
from daslice.kernels.engine.plane import Plane, whitened_products
from daslice.kernels.samplers.sampler import BaseMeasure, Sampler
from daslice.kernels.samplers.slicing import Curve, sample_line


@compiled
def transition(plane: Plane) -> tuple[float, float]:
    length = math.sqrt(whitened_products(plane)[2])
    line = Curve(False, (1.0, 0.0), (0.0, 1 / length))
    return sample_line(plane, line, 0.0, plane.settings.width, -math.inf)


def retune(width: float, states: Array) -> float:
    # Two uniform points of a slice lie a third of its length apart, on average.
    return 3 * float(np.linalg.norm(np.diff(states, axis=0), axis=1).mean()) or width


SAMPLER = Sampler(transition, BaseMeasure.LEBESGUE, retune)
