"""The quadratic expansion of a cheap function, by central differences."""

from collections.abc import Callable

import numpy as np

from daslice.kernels.arrays import Array


def expansion(
    function: Callable[[Array], Array], dim: int, difference: float
) -> tuple[Array, Array] | None:
    """Its gradient and negative Hessian at 0, or None beside a wall. It takes points in rows."""
    (i, j), single = np.triu_indices(dim, 1), difference * np.eye(dim)
    steps = np.vstack([np.zeros(dim), single, single[i] + single[j]])
    up, down = function(np.vstack([steps, -steps])).reshape(2, -1)
    falls = (2 * up[0] - up - down)[1:] / difference**2
    if not np.isfinite(falls).all():
        return None
    precision = np.diag(falls[:dim])
    precision[i, j] = precision[j, i] = (falls[dim:] - falls[i] - falls[j]) / 2
    return (up - down)[1 : dim + 1] / (2 * difference), precision
