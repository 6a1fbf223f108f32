"""Metropolis-Hastings: a random walk, or pCN (Cotter et al. 2013) under a Gaussian prior.

Accepting a proposal that lies in every slice is the two-stage rule of Christen and Fox (2005).
"""

import math

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.engine.jit import compiled
from daslice.kernels.engine.plane import Plane, in_slice
from daslice.kernels.samplers.sampler import BaseMeasure, Sampler

TARGET_ACCEPTANCE = 0.3


@compiled
def transition(plane: Plane) -> tuple[float, float]:
    step = plane.settings.width
    kept = math.sqrt(1 - step**2) if plane.settings.gaussian_reference else 1.0
    if in_slice(plane, kept, step, plane.settings.levels):
        return kept, step
    return 1.0, 0.0


def retune(width: float, states: Array) -> float:
    acceptance = np.diff(states, axis=0).any(axis=1).mean()
    return width * float(np.clip(acceptance / TARGET_ACCEPTANCE, 0.1, 4.0)) ** 0.6


SAMPLER = Sampler(transition, BaseMeasure.GAUSSIAN_OR_LEBESGUE, retune, may_stay=True)
