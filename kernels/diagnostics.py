"""How far to trust a mean: n_eff, its Monte Carlo error, and R-hat.

Draws have the shape (chain, draw). Chains are split in halves, as in Vehtari et al. (2021), so
that a drift counts against them. What cannot be estimated is NaN.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from daslice.kernels.arrays import Array

MIN_DRAWS = 4
MAX_R_HAT = 1.02
MIN_N_EFF = 200
_FIRST_LAGS = 2**11
_BLOCK = 2**15


class Estimate(NamedTuple):
    mean: float
    mcse: float
    n_eff: float  # the independent draws that would give this error
    asymptotic_variance: float
    n_eff_error: float  # one standard error, relative; the asymptotic variance has the same


def estimate(draws: Array, control: Array | None = None) -> Estimate:
    """Estimate a posterior mean. `control` has mean 0 and is used to cancel noise."""
    adjusted = draws if control is None else draws - _control_weight(draws, control) * control
    mean = float(adjusted.mean())
    if draws.shape[1] < MIN_DRAWS or not np.ptp(draws, axis=1).any():
        return Estimate(mean, math.nan, math.nan, math.nan, math.nan)
    time, lags = _autocorrelation_time(_halves(adjusted))
    asymptotic_variance = time * float(adjusted.var(ddof=1))
    return Estimate(
        mean,
        math.sqrt(asymptotic_variance / draws.size),
        draws.size * float(draws.var(ddof=1)) / asymptotic_variance,
        asymptotic_variance,
        math.sqrt(2 * (2 * lags + 1) / draws.size),  # Madras and Sokal (1988)
    )


def autocovariances(chains: list[Array]) -> Iterator[Array]:
    """The chains' mean autocovariance, for ever more lags, up to their length.

    Stop once it has faded: all lags of a long chain take many times that chain's memory.
    """
    lags, length = 0, len(chains[0])
    while lags < length:
        lags = min(max(8 * lags, _FIRST_LAGS), length)
        yield np.mean([_autocovariance(chain, lags) for chain in chains], axis=0)


def _autocovariance(series: Array, lags: int) -> Array:
    block, mean = min(max(lags, _BLOCK), len(series)), series.mean()
    size = fft.next_fast_len(block + lags, real=True)
    spectrum = np.zeros(size // 2 + 1, complex)
    for start in range(0, len(series), block):
        reach = series[start : start + block + lags] - mean
        spectrum += fft.rfft(reach[:block], size).conj() * fft.rfft(reach, size)
    return fft.irfft(spectrum, size)[:lags] / len(series)


def r_hat(draws: Array) -> float:
    """Rank-normalised split R-hat: the larger of its values for location and for spread."""
    if draws.shape[1] < MIN_DRAWS:
        return math.nan
    halves = np.array(_halves(draws))
    # Each distinct value is ranked once: scipy.stats.rankdata would cost more than a cheap chain.
    distinct, places, ties = np.unique(halves, return_inverse=True, return_counts=True)
    _, folded = np.unique(np.abs(distinct - np.median(halves)), return_inverse=True)
    values = [
        r_hat_from_moments(_moments(list(scores[places].reshape(halves.shape))))
        for scores in (_normal_scores(ties), _normal_scores(np.bincount(folded, ties))[folded])
    ]
    return float(np.fmax.reduce(values))


def rank_normalised(draws: Array) -> Array:
    _, places, ties = np.unique(draws, return_inverse=True, return_counts=True)
    return _normal_scores(ties)[places].reshape(draws.shape)


def _normal_scores(ties: NDArray[np.number]) -> Array:
    """The normal quantiles of sorted distinct values, each of which occurs `ties` times."""
    ranks = np.cumsum(ties) - (ties - 1) / 2
    return special.ndtri((ranks - 3 / 8) / (ties.sum() + 1 / 4))


def half_moments(series: Array) -> Array:
    """What `r_hat_from_moments` needs to know of one chain."""
    return _moments(_halves(series[None])) if len(series) >= MIN_DRAWS else np.full((2, 3), np.nan)


def r_hat_from_moments(moments: Array) -> float:
    """Split R-hat from rows of a half-chain's length, mean and variance."""
    lengths, means, variances = moments.T
    between = float(means.var(ddof=1))
    if not variances.mean() > 0:
        return math.inf if between > 0 else math.nan
    return math.sqrt((np.mean(variances * (1 - 1 / lengths)) + between) / variances.mean())


def _moments(halves: list[Array]) -> Array:
    return np.array([(len(half), half.mean(), half.var(ddof=1)) for half in halves])


def _halves(draws: Array) -> list[Array]:
    half = draws.shape[1] // 2
    return [*draws[:, :half], *draws[:, -half:]]


def _autocorrelation_time(halves: list[Array]) -> tuple[float, int]:
    """Geyer's (1992) initial monotone sequence estimate, and how many lags it sums."""
    length, between = len(halves[0]), np.var([half.mean() for half in halves], ddof=1)
    for covariances in autocovariances(halves):
        within, total = covariances[0] * length / (length - 1), covariances[0] + between
        if not total > 0:
            return math.nan, 0
        correlations = 1 - (within - covariances) / total
        correlations[0] = 1.0
        pairs = correlations[: len(correlations) // 2 * 2].reshape(-1, 2).sum(axis=1)
        if not (pairs > 0).all():
            break
    used = len(pairs) if (pairs > 0).all() else int(np.argmin(pairs > 0))
    time = 2 * np.minimum.accumulate(pairs[:used]).sum() - 1
    if used < len(pairs):
        time += max(correlations[2 * used], 0.0)
    return max(float(time), 1 / math.log10(max(len(halves) * length, 10))), 2 * used


def _control_weight(draws: Array, control: Array) -> float:
    """Regress batch means on batch means, which allows for the chain's memory."""
    size = max(1, round(draws.shape[1] ** (1 / 3)))
    usable = draws.shape[1] // size * size
    f, c = (series[:, :usable].reshape(-1, size).mean(axis=1) for series in (draws, control))
    return float((f - f.mean()) @ c / (c @ c)) if c.any() else 0.0


def as_a_bound(error: float) -> float:
    """A surrogate's error as it is shown. Above 0.5, a few points carry all the weight."""
    return error if error <= 0.5 else math.inf
