"""The parameters that a prior's transform holds fixed, and the transform of the others."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from daslice.kernels.arrays import Array, show
from daslice.kernels.errors import InputError
from daslice.kernels.target.prior_transform import CubeMap, PriorTransform

_PROBES, _PROBES_A_COORDINATE = 256, 32
_SPREAD = 2.0  # of the probes, in the prior's standard deviations, so that they reach its tails


def split_constants(prior: PriorTransform) -> tuple[dict[str, float], PriorTransform]:
    """The second has a coordinate of the cube for each parameter that varies."""
    whole, dim = CubeMap(prior), len(prior.names)
    cubes = special.ndtr(_SPREAD * np.random.default_rng(0).standard_normal((_PROBES, dim)))
    middle = whole.rows(np.full((1, dim), 0.5))[0]
    is_constant = np.full(dim, True)
    for cube in cubes:
        is_constant &= whole.rows(cube[None])[0] == middle
        if not is_constant.any():
            return {}, prior
    if is_constant.all():
        raise InputError("the prior's transform holds every parameter fixed")
    constants = {prior.names[k]: float(middle[k]) for k in np.flatnonzero(is_constant)}
    names = [name for name in prior.names if name not in constants]
    idle = _idle_coordinates(whole, cubes[:_PROBES_A_COORDINATE])
    if len(idle) < len(constants):
        raise InputError(
            f"the prior's transform holds {min(constants)!r} fixed, but uses {dim - len(idle)} "
            f"coordinates of the cube for the other parameters, which are only {len(names)}. "
            "Return a parameter that varies for each coordinate that it uses."
        )
    idle.sort(key=lambda k: not is_constant[k])  # so that the others keep their own
    kept = np.delete(np.arange(dim), idle[: len(constants)])
    periodic = [place for place, k in enumerate(kept) if prior.names[k] in prior.periodic]
    varying = _Varying(whole, kept, is_constant, middle)
    return constants, PriorTransform(varying, names, periodic=periodic)


def _idle_coordinates(whole: CubeMap, cubes: Array) -> list[int]:
    """Those that no parameter depends on."""
    rows, idle = whole.rows(cubes), []
    for k in range(cubes.shape[1]):
        moved = cubes.copy()
        moved[:, k] = 0.5
        if np.array_equal(whole.rows(moved), rows):
            idle.append(k)
    return idle


@dataclass(frozen=True)
class _Varying:
    whole: CubeMap
    kept: NDArray[np.intp]  # coordinates
    is_constant: NDArray[np.bool_]
    middle: Array  # the parameters at the cube's centre

    def __call__(self, part: Array) -> Array:
        cube = np.full(len(self.middle), 0.5)
        cube[self.kept] = part
        row = self.whole.rows(cube[None])[0]
        if (row != self.middle)[self.is_constant].any():
            raise ValueError(f"a parameter that is fixed nearly everywhere varies in {show(row)}")
        return row[~self.is_constant]
