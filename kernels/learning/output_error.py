"""A coarse solver's error on the outputs, and the noise widened by what cannot be predicted.

This is the enhanced error model of Kaipio and Somersalo (2007), whose mean is here a ridge
regression on the coarse outputs. All is in whitened residuals, (outputs - data) / sd.
"""

from typing import NamedTuple

import numpy as np

from daslice.kernels.arrays import Array

MIN_PAIRS = 4
_MAX_RANK = 200
_NEGLIGIBLE = 1e-3  # the variance, summed over outputs, that may be left out of the model
_PENALTIES = 10.0 ** np.arange(-8, 2.1, 0.5)  # relative to the outputs' largest variance


class OutputError(NamedTuple):
    """An affine map of low rank. Its fields are plain arrays."""

    offset: Array  # (output,)
    reads: Array  # (rank, clue)
    writes: Array  # (rank, output)

    def corrected(self, residuals: Array, clues: Array | None = None) -> Array:
        """The predicted exact residuals, whitened for the wider noise. One point, or one a row.

        `clues` are the residuals followed by the further ones that the fit had, if it had any.
        """
        clues = residuals if clues is None else clues
        return residuals + self.offset + clues.dot(self.reads.T).dot(self.writes)

    def log_likelihood_of(self, residuals: Array) -> float:
        """The corrected log-likelihood at one point, up to a constant."""
        corrected = self.corrected(residuals)
        return -0.5 * float(corrected.dot(corrected))


def fit_output_error(
    coarse: Array, exact: Array, further: Array | None = None
) -> OutputError | None:
    """Fit to residuals of the same points, one a row. None if too few pairs are usable.

    The points should be far apart in their chain: close neighbours flatter leave-one-out.
    `further` columns join the coarse residuals in predicting the error.
    """
    if coarse.shape != exact.shape:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        sizes = np.linalg.norm(exact - coarse, axis=1)
    finite = np.flatnonzero(np.isfinite(sizes))
    fingerprints = np.column_stack([sizes[finite], exact.sum(axis=1)[finite]])
    rows = finite[np.sort(np.unique(fingerprints, axis=0, return_index=True)[1])]
    if len(rows) < MIN_PAIRS:
        return None
    rows = rows[sizes[rows] <= largest_sane(sizes[rows])]
    inputs, errors = coarse[rows], exact[rows]
    errors -= inputs
    if further is not None:
        inputs = np.hstack([inputs, further[rows]])
    centre, mean = inputs.mean(axis=0), errors.mean(axis=0)
    inputs -= centre
    errors -= mean

    patterns, squares = _principal(errors)
    tail = np.cumsum(squares[::-1])[::-1] / len(rows)
    rank = min(_MAX_RANK, int((tail > _NEGLIGIBLE).sum()))
    scores = patterns[:, :rank] * np.sqrt(squares[:rank])
    basis = (patterns[:, :rank] / np.sqrt(squares[:rank])).T @ errors
    weights, left_out = _ridge(inputs, scores)
    slopes = weights.T @ inputs

    variances, axes = np.linalg.eigh(left_out.T @ left_out / len(rows))
    narrowing = (axes * ((1 + np.maximum(variances, 0)) ** -0.5 - 1)) @ axes.T
    shift = mean - (slopes @ centre) @ basis
    reads = slopes + narrowing @ (np.pad(basis, ((0, 0), (0, len(centre) - len(mean)))) + slopes)
    return OutputError(shift + (narrowing @ (basis @ shift)) @ basis, reads, basis)


def largest_sane(sizes: Array) -> float:
    """A solver that returns nonsense now and then must not set the fit for all other points."""
    return 30 * float(np.quantile(sizes, 0.75, method="lower"))


def _principal(rows: Array) -> tuple[Array, Array]:
    """Left singular vectors and squared singular values, at a cost linear in the longer side."""
    if len(rows) > rows.shape[1]:
        patterns, values, _ = np.linalg.svd(rows, full_matrices=False)
        squares = values**2
    else:
        squares, patterns = (part[..., ::-1] for part in np.linalg.eigh(rows @ rows.T))
    kept = squares > 1e-12 * squares[0]
    return patterns[:, kept], squares[kept]


def _ridge(inputs: Array, targets: Array) -> tuple[Array, Array]:
    """The best regression, as weights of the rows of `inputs`, and its leave-one-out errors."""
    count = len(inputs)
    patterns, squares = _principal(inputs)
    projected = patterns.T @ targets
    weights, best = np.zeros_like(targets), targets / (1 - 1 / count)
    for penalty in _PENALTIES * squares[0] if len(squares) else []:
        shares = squares / (squares + penalty)
        leverages = patterns**2 @ shares + 1 / count
        left_out = (targets - (patterns * shares) @ projected) / (1 - leverages)[:, None]
        if (left_out**2).sum() < (best**2).sum():
            weights, best = (patterns / (squares + penalty)) @ projected, left_out
    return weights, best
