"""Elliptical slice sampling (Murray, Adams and MacKay 2010)."""

import math

from daslice.kernels.engine.jit import compiled
from daslice.kernels.engine.plane import Plane, whitened_products
from daslice.kernels.samplers.sampler import BaseMeasure, Sampler
from daslice.kernels.samplers.slicing import Curve, sample_closed_curve


@compiled
def transition(plane: Plane) -> tuple[float, float]:
    scale = 1.0
    if plane.settings.tail > 0:
        # A Student-t is a Gaussian with a random scale: draw that scale given x
        # (Nishihara, Murray and Adams 2014).
        squares = plane.settings.tail + whitened_products(plane)[0]
        scale = math.sqrt(squares / plane.chi_squares[plane.counters.row])
    return sample_closed_curve(plane, Curve(True, (1.0, 0.0), (0.0, scale)))


SAMPLER = Sampler(transition, BaseMeasure.GAUSSIAN)
