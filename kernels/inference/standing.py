"""When the chains are long enough."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.diagnostics import MAX_R_HAT, estimate, r_hat, rank_normalised

TAIL_SHARE = 0.4  # of n_eff, for the 5% and 95% quantiles
LEAST_STEPS = 32
_DISAGREEMENT = 6.0  # standard errors, which chance gives once in a billion


class Standing(NamedTuple):
    """The worst of each measure, and the column that has it."""

    n_eff: tuple[float, int]  # of the mean, or of the ranks if that is less
    tail_n_eff: tuple[float, int]
    r_hat: tuple[float, int]

    def share_done(self, n_eff: int) -> float:
        """At least 1 once the chains may stop."""
        # R-hat squared exceeds 1 by about the inverse of a chain's n_eff.
        mixed = (MAX_R_HAT - 1) * 0.75 / max(self.r_hat[0] - 1, 1e-9)
        return min(self.n_eff[0] / n_eff, self.tail_n_eff[0] / (TAIL_SHARE * n_eff), mixed)


def standing(columns: Array, must_vary: Collection[int]) -> Standing:
    """`columns` are on (chain, draw, column). Those in `must_vary` are stuck if constant."""
    measures = np.tile([math.inf, math.inf, 1.0], (columns.shape[2], 1))
    for index, draws in enumerate(np.moveaxis(columns, 2, 0)):
        if columns.shape[1] < LEAST_STEPS or not (np.isfinite(draws).all() and np.ptp(draws)):
            measures[index, :2] = 0.0 if index in must_vary else math.inf
            continue
        tails = [draws <= end for end in np.quantile(draws, [0.05, 0.95])]
        measures[index] = (
            min(_n_eff(draws), _n_eff(rank_normalised(draws))),
            min((_n_eff(tail.astype(float)) for tail in tails if not tail.all()), default=math.inf),
            np.nan_to_num(r_hat(draws), nan=1.0),
        )
    worst = [*measures[:, :2].argmin(axis=0), measures[:, 2].argmax()]
    return Standing(*((float(measures[column, k]), int(column)) for k, column in enumerate(worst)))


def _n_eff(draws: Array) -> float:
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(estimate(draws).n_eff))


def disagree(earlier: Array, later: Array) -> bool:
    """Whether two sets of chains cannot be of one posterior. `later` may have further columns."""
    for column in range(earlier.shape[2] if later.shape[1] >= LEAST_STEPS else 0):
        pair = earlier[..., column], later[..., column]
        for end in np.quantile(pair[0], [0.05, 0.5, 0.95]):
            old, new = (estimate((draws <= end).astype(float)) for draws in pair)
            if abs(old.mean - new.mean) > _DISAGREEMENT * math.hypot(old.mcse, new.mcse) + 0.02:
                return True
    return False


def next_stretch(steps: int, chains: int) -> int:
    """Steps until the next look. No goal affects them, so a longer run repeats a shorter one."""
    calls = 32 * max(2, round(0.05 * steps * chains / 32))
    return -(-calls // chains)
