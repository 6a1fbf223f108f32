"""What the ratios of the posterior to an approximation say, at draws from the latter."""

import math

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.target.frame import Frame

HEAVY_TAIL = 0.7  # a Pareto index beyond which means converge too slowly (Vehtari et al. 2024)


def efficiency(log_ratios: Array) -> float:
    """The effective samples an evaluation of a chain that is proposed these draws."""
    if not np.isfinite(log_ratios).any():
        return 0.0
    weights = np.sort(np.exp(log_ratios - log_ratios.max()))
    count, positive = len(weights), weights > 1e-300
    smaller = np.cumsum(weights)[positive] / weights[positive]
    acceptance = (smaller + np.arange(count)[::-1][positive]) / count
    return float(1 / np.average(2 / acceptance - 1, weights=weights[positive]))


def hills_index(ordered: Array) -> float:
    """Hill's (1975) estimate of the Pareto index, from the sorted logs of the ratios."""
    largest = ordered[-math.isqrt(len(ordered)) - 1 :] - ordered[-1]
    return float(np.mean(largest[1:] - max(largest[0], -700.0)))


def misses_a_tail(log_ratios: Array) -> bool:
    """Whether the largest ratios carry weight, and promise larger ones that were not yet drawn."""
    count = len(log_ratios)
    if count < 100 or not np.isfinite(log_ratios).any():
        return False
    ordered = np.sort(log_ratios - log_ratios.max())
    share = 1 / np.exp(ordered).sum()
    is_heavy = hills_index(ordered) > HEAVY_TAIL
    return share * count > 20 and (share > 0.05 or (share > 0.01 and is_heavy))


def missed_tail(places: str, prior: Frame | None) -> str:
    """The warning, with `places` saying which ones."""
    text = (
        f"The posterior is far above its surrogate in places {places}, so a tail or a mode is "
        "being missed, and the spread and the evidence may be too small."
    )
    return text if prior else f"{text} Under a flat prior, the posterior may be improper."
