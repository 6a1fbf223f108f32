"""A first `TransportMap`, from draws alone. A fit to values would not find a funnel from afar."""

from dataclasses import replace

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.learning.transport import REACH, Indices, TransportMap, affine_map
from daslice.kernels.learning.transport_fit import MAX_TAIL
from daslice.kernels.target.frame import Frame

_LEAST_SLOPE = 0.08  # of a log-scale, for each standard deviation of an earlier coordinate


def transport_like(states: Array, order: Indices, rough: Frame) -> TransportMap:
    """Each coordinate's regression on those before it, with a log-scale linear in them."""
    transport = affine_map(frame_of(states, rough), order, MAX_TAIL)
    w, (count, dim) = transport.whiten(states), states.shape
    if count < 20 * dim:
        return transport
    one, terms, coefficients = 2 * dim, [], []
    for i in range(dim):
        earlier = np.column_stack([np.ones(count), w[:, :i]])
        bounded, log_scales = np.clip(earlier, -REACH, REACH), np.zeros(count)
        for _ in range(5):
            roots = np.exp(-log_scales)
            shifts = np.linalg.lstsq(earlier * roots[:, None], w[:, i] * roots, rcond=None)[0]
            # A standard normal's log |z| has mean -0.635 and standard deviation 1.11.
            logs = np.log(np.abs(w[:, i] - earlier @ shifts) + 1e-12) + 0.635
            slopes = np.linalg.lstsq(bounded, logs, rcond=None)[0]
            clear = np.abs(slopes) > max(_LEAST_SLOPE, 4 / count**0.5)
            clear[0] = True
            log_scales = bounded[:, clear] @ slopes[clear]
            if clear.sum() == 1:
                break
        terms += [(i, 0, j, one, one) for j in [one, *range(i)]]
        terms += [(i, 1, dim + j - 1 if j else one, one, one) for j in np.flatnonzero(clear)]
        coefficients += [*shifts, *slopes[clear]]
    return replace(transport, terms=np.array(terms), coefficients=np.array(coefficients))


def frame_of(states: Array, rough: Frame) -> Frame:
    """The mean and covariance of all but the farthest states, computed in rough coordinates."""
    w = rough.whiten(states)
    squares = ((w - np.median(w, axis=0)) ** 2).sum(axis=1)
    w = w[squares <= np.quantile(squares, 0.99)]
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(w.T)))
    stretch = np.sqrt(np.maximum(variances, max(1e-12 * variances[-1], 1e-100)))
    return stretched(rough, rough.centre + rough.colour(w.mean(axis=0)), axes, stretch)


def stretched(base: Frame, centre: Array, axes: Array, stretch: Array) -> Frame:
    """`base`, stretched along the columns of `axes` but not turned onto them.

    Eigenvectors' signs and ties hang on rounding, and this result does not.
    """
    identity = np.eye(len(axes))
    factor = base.colour(axes * stretch @ axes.T).T
    return Frame(centre, factor, axes / stretch @ axes.T @ base.whiten_directions(identity).T)
