"""What the solves nearby say of a solver's outputs and their slopes, for no further solve.

It is a cubic radial interpolant, as in ORBIT (Wild, Regis and Shoemaker 2008). Along one climb
that acts as Broyden's update, and it also draws on the scouts and on earlier climbs.
"""

import numpy as np
from scipy.spatial.distance import cdist

from daslice.kernels.arrays import Array
from daslice.kernels.inference.search.landscape import Landscape

_NEIGHBOURS = 4  # for each term of a linear model: with more, remote bends blur the local slopes
_WILD = 10.0  # times the typical slope to a neighbour: such a solve would set the others ringing
_MOST_NUMBERS = 2**23  # of outputs that are read for one point


class NearbySolves:
    """A local interpolant of the solver's outputs."""

    def __init__(self, landscape: Landscape, points: Array) -> None:
        """Solves were made at these points."""
        assert landscape.evaluations.solver
        self._solver, self._cut_open = landscape.evaluations.solver, landscape.circles.cut_open
        self._scales = landscape.reach[self._solver.columns]
        self._blocks = [points]

    @staticmethod
    def can_serve(landscape: Landscape) -> bool:
        solver = landscape.evaluations.solver
        return bool(solver and _NEIGHBOURS * len(solver.columns) * solver.size <= _MOST_NUMBERS)

    def add(self, points: Array) -> None:
        self._blocks.append(points)

    def linear_model(self, x: Array, axes: Array) -> tuple[Array, Array] | None:
        """The outputs at x, and their slope along each row. None where too few solves are near."""
        columns, points = self._solver.columns, np.vstack(self._blocks)
        steps, dim = (points - x)[:, columns] / self._scales, len(columns)
        # Points that differ only in nuisance parameters are one solve.
        near = np.unique(np.linalg.norm(steps, axis=1), return_index=True)[1]
        near = near[: _NEIGHBOURS * (dim + 1)]
        outputs = self._solver.outputs_at(self._cut_open(points[near]))
        is_finite = np.isfinite(outputs.sum(axis=1))
        if is_finite.sum() <= dim or not is_finite[0]:
            return None
        steps, changes = steps[near[is_finite]], outputs[is_finite] - outputs[0]
        slopes = np.linalg.norm(changes[1:], axis=1) / np.linalg.norm(steps[1:] - steps[0], axis=1)
        is_tame = np.append(True, slopes <= _WILD * np.median(slopes))
        if is_tame.sum() <= dim or (weights := _weights(steps[is_tame])) is None:
            return None
        found = weights.T @ changes[is_tame]
        return outputs[0] + found[0], (axes[:, columns] / self._scales) @ found[1:]


def _weights(steps: Array) -> Array | None:
    """Of the values at these steps from the origin: a column for its value, and one a slope."""
    (count, dim), radius = steps.shape, np.linalg.norm(steps, axis=1).max()
    z, lengths = steps / radius, np.linalg.norm(steps / radius, axis=1, keepdims=True)
    terms, kernel = np.column_stack([np.ones(count), z]), cdist(z, z) ** 3 + 1e-15 * np.eye(count)
    matrix = np.block([[kernel, terms], [terms.T, np.zeros((dim + 1, dim + 1))]])
    wanted = np.vstack([np.hstack([lengths**3, -3 * z * lengths]), np.eye(dim + 1)])
    try:
        weights = np.linalg.solve(matrix, wanted)[:count]
    except np.linalg.LinAlgError:  # they lie in a plane
        return None
    return weights / np.append(1.0, np.full(dim, radius))
