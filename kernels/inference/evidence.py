"""The log evidence from evaluations that were made anyway."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from daslice.kernels.arrays import Array
from daslice.kernels.diagnostics import estimate


class Evidence(NamedTuple):
    """The log of the posterior's integral."""

    log: float
    error: float  # one standard error

    def times(self, other: "Evidence") -> "Evidence":
        return Evidence(self.log + other.log, math.hypot(self.error, other.error))


UNKNOWN = Evidence(math.nan, math.nan)
MAX_EVIDENCE_ERROR = 0.5  # a larger error rests on a point or two, and is itself unknown


def log_mean(logs: Array) -> Evidence:
    """The log of the mean of exp(logs), which are on (chain, draw)."""
    top = logs.max()
    if not math.isfinite(top):
        return UNKNOWN
    mean = estimate(np.exp(logs - top))
    return Evidence(top + math.log(mean.mean), mean.mcse / mean.mean if np.ptp(logs) else 0.0)


def log_mean_of_moments(moments: Array) -> Evidence:
    """The same for independent numbers, from their count, their sum and their sum of squares."""
    count, total, squares = moments.tolist()
    if not total > 0:
        return UNKNOWN
    return Evidence(math.log(total / count), math.sqrt(max(squares / total**2 - 1 / count, 0.0)))


def bridge(at_chains: Array, at_proposals: Array) -> Evidence:
    """Bridge sampling (Meng and Wong 1996): the log of a density's integral.

    Both arguments are log(density / q) for a normalised q: at chains that sample the density,
    on (chain, draw), and at independent draws from q.
    """
    if not np.isfinite(at_proposals).any():
        return UNKNOWN
    n_eff = np.nan_to_num(estimate(at_chains).n_eff, nan=at_chains.size)
    odds = math.log(min(n_eff, at_chains.size) / len(at_proposals))

    def sides(log_z: float) -> tuple[Evidence, Evidence]:
        return (
            log_mean(special.log_expit(at_proposals[None] - log_z + odds) - odds),
            log_mean(special.log_expit(log_z - odds - at_chains)),
        )

    def imbalance(log_z: float) -> float:
        proposals, chains = sides(log_z)
        return proposals.log - chains.log

    seen = np.concatenate([at_chains.ravel(), at_proposals[np.isfinite(at_proposals)]])
    log_z = optimize.brentq(imbalance, seen.min() - 50, seen.max() + 50, maxiter=2000)
    return Evidence(log_z, math.hypot(*(side.error for side in sides(log_z))))
