"""How far to trust a mean: n_eff, its Monte Carlo error, and R-hat.

Draws have the shape (chain, draw). Chains are split in halves, as in Vehtari et al. (2021), so
that a drift counts against them. What cannot be estimated is NaN.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from daslice.kernels.arrays import Array

MIN_DRAWS = 4
MAX_R_HAT = 1.02
MIN_N_EFF = 200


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


def autocovariance(series: Array) -> Array:
    size = fft.next_fast_len(2 * len(series), real=True)
    power = np.abs(fft.rfft(series - series.mean(), size)) ** 2
    return fft.irfft(power, size)[: len(series)] / len(series)


def r_hat(draws: Array) -> float:
    """Rank-normalised split R-hat: the larger of its values for location and for spread."""
    if draws.shape[1] < MIN_DRAWS:
        return math.nan
    halves, values = _halves(draws), []
    for series in (halves, np.abs(halves - np.median(halves))):
        # Quicker than scipy.stats.rankdata, which would cost more than a cheap model's chain.
        _, places, ties = np.unique(series, return_inverse=True, return_counts=True)
        ranks = np.cumsum(ties) - (ties - 1) / 2
        scores = special.ndtri((ranks - 3 / 8) / (series.size + 1 / 4))[places]
        values.append(r_hat_from_moments(_moments(scores.reshape(series.shape))))
    return float(np.fmax.reduce(values))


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


def _moments(halves: Array) -> Array:
    lengths = np.full(len(halves), halves.shape[1])
    return np.column_stack([lengths, halves.mean(axis=1), halves.var(axis=1, ddof=1)])


def _halves(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _autocorrelation_time(halves: Array) -> tuple[float, int]:
    """Geyer's (1992) initial monotone sequence estimate, and how many lags it sums."""
    count, length = halves.shape
    covariances = np.zeros(length)
    for series in halves:
        covariances += autocovariance(series) / count
    within = covariances[0] * length / (length - 1)
    total = covariances[0] + halves.mean(axis=1).var(ddof=1)
    if not total > 0:
        return math.nan, 0
    correlations = 1 - (within - covariances) / total
    correlations[0] = 1.0
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    used = len(pairs) if (pairs > 0).all() else int(np.argmin(pairs > 0))
    time = 2 * np.minimum.accumulate(pairs[:used]).sum() - 1
    if used < len(pairs):
        time += max(correlations[2 * used], 0.0)
    return max(float(time), 1 / math.log10(max(halves.size, 10))), 2 * used


def _control_weight(draws: Array, control: Array) -> float:
    """Regress batch means on batch means, which allows for the chain's memory."""
    size = max(1, round(draws.shape[1] ** (1 / 3)))
    usable = draws.shape[1] // size * size
    f, c = (series[:, :usable].reshape(-1, size).mean(axis=1) for series in (draws, control))
    return float((f - f.mean()) @ c / (c @ c)) if c.any() else 0.0
