"""Gibbsian polar slice sampling (Schär, Habeck and Rudolf 2023)."""

import math

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.engine.jit import compiled
from daslice.kernels.engine.plane import Plane, uniform, whitened_products
from daslice.kernels.samplers import hit_and_run
from daslice.kernels.samplers.sampler import BaseMeasure, Sampler
from daslice.kernels.samplers.slicing import Curve, sample_closed_curve, sample_line


@compiled
def transition(plane: Plane) -> tuple[float, float]:
    # Each half is reversible, but a fixed order of the two is not. A subchain tosses a coin.
    if plane.settings.subchain > 0 and uniform(plane) < 0.5:
        return turn(plane, stretch(plane, (1.0, 0.0))[0])
    return stretch(plane, turn(plane, 1.0))


@compiled
def turn(plane: Plane, scale: float) -> tuple[float, float]:
    """Move scale·x along a random great circle."""
    ww, w_xi, xi_xi = whitened_products(plane)
    along = w_xi / ww
    # ξ - along·w is orthogonal to w; `across` gives it the length of scale·w.
    across = scale * math.sqrt(ww / max(xi_xi - along * w_xi, 1e-16 * xi_xi))
    return sample_closed_curve(plane, Curve(True, (scale, 0.0), (-along * across, across)))


@compiled
def stretch(plane: Plane, point: tuple[float, float]) -> tuple[float, float]:
    """Move a point that has the radius of x along its ray. t is the radius over the old one."""
    radius = math.sqrt(whitened_products(plane)[0])
    ray = Curve(False, (0.0, 0.0), point)
    # The bracket shrinks toward the old radius, t = 1. Toward 0, it would lose the slice.
    return sample_line(plane, ray, 1.0, plane.settings.width / radius, 0.0)


def retune(width: float, states: Array) -> float:
    return hit_and_run.retune(width, np.linalg.norm(states, axis=1, keepdims=True))


SAMPLER = Sampler(transition, BaseMeasure.POLAR, retune)
