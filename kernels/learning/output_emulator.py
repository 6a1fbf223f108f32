"""An emulator of a solver's outputs: one Gaussian process for all their principal components."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from daslice.kernels.arrays import Array
from daslice.kernels.learning import kriging
from daslice.kernels.learning.kriging import squared_lengths
from daslice.kernels.learning.training_solves import choose_solves
from daslice.kernels.target.frame import Frame

MOST_POINTS = 700  # more fit better, and every prediction takes time in proportion
_MOST_NUMBERS = 2**24  # of the training outputs
_MOST_CURVED_COMPONENTS = 48
_NEGLIGIBLE = 1e-3  # in units of the scales, over all outputs together
_TWINS = 0.01  # of the posterior's radius: finite differences, which predict each other for free
_BLOCK = 2**15  # numbers, which stay in the processor's cache


@dataclass(frozen=True)
class OutputEmulator:
    """outputs = offset + scores(points) @ basis, where the rows of basis / scales are orthonormal.

    Its fields are plain arrays, and its methods take points in rows.
    """

    offset: Array  # (output,)
    basis: Array  # (component, output)
    centre: Array  # (dim,), of the inputs
    intercept: Array  # (component,)
    slopes: Array  # (dim, component)
    metric: Array  # (dim, dim), to the coordinates of the covariance
    centres: Array  # (centre, dim), in those coordinates. A linear model has none.
    weights: Array  # (centre, component)
    settings: Array
    rows: NDArray[np.intp]  # of the solves that it was given, those that it learnt from
    errors: Array  # (row,): the norm of its error when left out, in units of the scales
    importance: Array  # (row,): how well each error stands for the posterior's bulk

    def __call__(self, points: Array) -> Array:
        return self.offset + self.scores(points) @ self.basis

    @property
    def error(self) -> float:
        """The typical leave-one-out error. Under Gaussian noise, about the log-likelihood's."""
        counted = self.importance > 0
        if not counted.any():
            return np.inf
        return float(np.average(self.errors[counted], weights=self.importance[counted]))

    def scores(self, points: Array) -> Array:
        def curved(block: Array) -> Array:
            return kriging.covariances(block, self.centres, self.settings) @ self.weights

        steps = points - self.centre
        scores = self.intercept + steps @ self.slopes
        if len(self.centres):
            scores += _in_blocks(curved, steps @ self.metric, len(self.centres))
        return scores


def fit_output_emulator(
    points: Array,
    outputs: Array,
    depths: Array,
    scales: Array,
    frame: Frame,
    previous: OutputEmulator | None = None,
) -> OutputEmulator | None:
    """None if no solve is finite. An error is inf where too few others are left to tell it.

    `depths` is how far each solve lies below the posterior's bulk, in log-density. `scales` is the
    error of each output that would matter, such as its noise, and `frame` the posterior's rough
    shape. The settings of a `previous` emulator are a start for this one's.
    """
    dim = points.shape[1]
    most = max(min(MOST_POINTS, _MOST_NUMBERS // outputs.shape[1]), 2 * dim + 2)
    with np.errstate(over="ignore", invalid="ignore"):
        rows, remoteness = choose_solves(frame.whiten(points), outputs, depths, scales, most)
    if not len(rows):
        return None
    starts = [] if previous is None else [previous.settings]
    starts.append(kriging.first_settings(2 * dim))
    return _fit(_Solves(rows, points[rows], outputs[rows], remoteness, scales), frame, starts)


class _Solves(NamedTuple):
    rows: NDArray[np.intp]
    points: Array
    outputs: Array
    remoteness: Array
    scales: Array


def _fit(solves: _Solves, frame: Frame, starts: list[Array]) -> OutputEmulator:
    rows, points, outputs, remoteness, scales = solves
    (count, dim), beliefs = points.shape, 1 / (1 + remoteness)
    whitening = frame.whiten_directions(np.eye(dim))
    centre = np.average(points, axis=0, weights=beliefs**2)
    steps = points - centre
    terms = np.column_stack([np.ones(count), steps @ whitening])

    # The trend is taken out first, so that a linear model is exact whatever the rounding below.
    values = outputs - outputs[0]
    values /= scales
    axes, sizes, turn = np.linalg.svd(terms * beliefs[:, None], full_matrices=False)
    rank = int((sizes > 1e-12 * sizes[0]).sum())
    to_terms, axes = turn[:rank].T / sizes[:rank], axes[:, :rank]
    linear = to_terms @ ((axes.T * beliefs) @ values)
    values -= terms @ linear
    basis = _components(linear[1:], values, beliefs / np.linalg.norm(beliefs))
    residuals = values @ basis.T
    lost = np.maximum(squared_lengths(values) - squared_lengths(residuals), 0)
    coefficients = np.vstack([np.zeros(len(basis)), linear[1:] @ basis.T])

    whitened, freedoms = points @ whitening, 1 - squared_lengths(axes)
    gaps = (cdist(whitened, whitened) + np.diag(np.full(count, np.inf))).min(axis=1)
    can_tell = freedoms > 1e-8  # or else the trend hangs on this one point
    importance = can_tell * (gaps > _TWINS * np.sqrt(dim)) / (1 + remoteness**2)
    features, settings = _features(frame, whitening), starts[0]
    weights, misses = residuals[:0], residuals / np.where(can_tell, freedoms, 1)[:, None]
    if squared_lengths(misses[can_tell]).max(initial=0) > _NEGLIGIBLE**2:
        trend = terms @ to_terms
        data = kriging.KrigingData(steps @ features, trend, residuals, remoteness, importance)
        settings = kriging.tuned(data, starts)
        with np.errstate(divide="ignore", invalid="ignore"):
            weights, further, misses, _ = kriging.krige(data, settings)
        coefficients += to_terms @ further
    misses[~can_tell] = np.inf
    metric = np.linalg.qr((features * kriging.stretches(settings)).T)[1].T
    return OutputEmulator(
        offset=outputs[0] + linear[0] * scales,
        basis=basis * scales,
        centre=centre,
        intercept=coefficients[0],
        slopes=whitening @ coefficients[1:],
        metric=metric,
        centres=(steps @ metric)[: len(weights)],
        weights=weights,
        settings=settings,
        rows=rows,
        errors=np.where(can_tell, np.sqrt(squared_lengths(misses) + lost), np.inf),
        importance=importance,
    )


def _features(frame: Frame, whitening: Array) -> Array:
    """Each parameter, and each principal axis of the posterior, in units of its sd.

    A model may bend along either: in one parameter alone, or along a ridge that is left wide.
    """
    axes, inverse_scales, _ = np.linalg.svd(whitening)
    return np.hstack([np.diag(1 / frame.scales()), axes * inverse_scales])


def _components(slopes: Array, residuals: Array, shares: Array) -> Array:
    """Orthonormal rows that span the slopes, and most of what these leave.

    The latter come from a randomised SVD (Halko, Martinsson and Tropp 2011).
    """
    _, sizes, straight = np.linalg.svd(slopes, full_matrices=False)
    straight = straight[sizes > 1e-12 * sizes[0]]
    rest = residuals - (residuals @ straight.T) @ straight
    rest *= shares[:, None]
    sketch = np.random.default_rng(0).standard_normal((_MOST_CURVED_COMPONENTS, len(rest))) @ rest
    patterns = np.linalg.qr(rest @ sketch.T)[0]
    _, sizes, curved = np.linalg.svd(patterns.T @ rest, full_matrices=False)
    tails = np.sqrt(np.cumsum(sizes[::-1] ** 2)[::-1])
    rounding = 1e-9 * np.sqrt(squared_lengths(residuals) @ shares**2)
    return np.vstack([straight, curved[tails > max(_NEGLIGIBLE, rounding)]])


def _in_blocks(function: Callable[[Array], Array], rows: Array, width: int) -> Array:
    size = max(1, _BLOCK // width)
    return np.concatenate([function(rows[k : k + size]) for k in range(0, len(rows) or 1, size)])
