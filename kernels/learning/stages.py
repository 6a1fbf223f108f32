"""The plan of a burn-in. A checkpoint holds its place in it, so a released plan cannot change."""

from enum import Enum, auto

import numpy as np

from daslice.kernels.kernel import Target
from daslice.kernels.method import Method


class Stage(Enum):
    """A kind of kernel that burn-in runs for a while."""

    # All but SETTLE use the exact level alone: far from the bulk, where the ratio to the
    # approximation is steep, delayed acceptance crawls.
    PRIOR = auto()  # ellipses of the prior, which can reach any mode
    AXES = auto()  # one coordinate at a time, with doubling, to find each one's scale
    LINES = auto()  # hit-and-run in the coordinates found so far
    ELLIPSES = auto()  # elliptical steps about the Student-t found so far
    PLAIN = auto()  # the user's sampler
    SETTLE = auto()  # the final kernel, whose width may still change


def plan_stages(target: Target, method: Method, burn_in: int, dim: int) -> list[tuple[Stage, int]]:
    if method.learns_shape:
        shares = [(Stage.PRIOR, 4)] if target.prior else []
        if target.prior is None or burn_in >= 100 * dim:
            shares += [(Stage.AXES, 4), (Stage.AXES, 6)]
        if burn_in >= 200 * dim:
            shares += [(Stage.LINES, 3)] * 3
        shares += [(Stage.ELLIPSES, share) for share in (3, 3, 4, 5, 8, 14, 32)]
        shares += [(Stage.SETTLE, 2)] * 4
    elif method.learns_correction and len(target.levels) > 1:
        shares = [(Stage.PLAIN, 25), (Stage.PLAIN, 70), (Stage.SETTLE, 5)]
    else:
        shares = [(Stage.SETTLE, 1)]
    ends = np.cumsum([0] + [share for _, share in shares])
    lengths = np.diff(ends * burn_in // ends[-1]).tolist()
    return [(stage, n) for (stage, _), n in zip(shares, lengths, strict=True) if n]
