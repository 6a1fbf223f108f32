"""Join components that share one hill.

In a funnel or on a curved ridge, climbs end at many places. A fit about each would bend with
neither end, and together they can miss a tail that one fit would follow.
"""

import itertools
from dataclasses import replace

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.approximation import Approximation
from daslice.kernels.inference.component import Component, rough_fits

_OVERLAP = 0.05  # of a component's states, where the other one is the higher
_CLOSE = 0.1  # in the log-density


def merged(
    present: Approximation,
    points: Array,
    values: Array,
    floor: float,
    generator: np.random.Generator,
) -> list[Component] | None:
    """The components with two of them joined, if one fit is closer where each of the two was."""
    components = present.components
    pair = _most_overlapping(present)
    if pair is None:
        return None
    fits = rough_fits(components, points)
    log_share = np.nan_to_num(np.logaddexp(*fits[pair]) - np.logaddexp.reduce(fits), neginf=-np.inf)
    own = log_share > -3
    points, values, fits = points[own], (values + log_share)[own], fits[pair][:, own]
    if (values > floor).sum() <= 3 * points.shape[1]:
        return None
    states = np.concatenate([present.states[k][::2] for k in pair])
    start = replace(components[max(pair, key=lambda k: present.shares[k])], process=None)
    joined = start.refitted(points, values, floor, states, generator)
    before, after = np.logaddexp(*fits) - values, rough_fits([joined], points)[0] - values
    for side in range(2):
        if (rows := (fits.argmax(axis=0) == side) & (values > floor)).any():
            old, new = (np.quantile(np.abs(errors[rows]), 0.9) for errors in (before, after))
            if not new < max(0.7 * old, _CLOSE):
                return None
    return [joined, *(one for k, one in enumerate(components) if k not in pair)]


def _most_overlapping(present: Approximation) -> list[int] | None:
    count = len(present.components)
    if count == 1:
        return None
    highest = [rough_fits(present.components, s[:256]).argmax(axis=0) for s in present.states]
    overlaps = {
        (j, k): max(np.mean(highest[j] == k), np.mean(highest[k] == j))
        for j, k in itertools.combinations(range(count), 2)
    }
    pairs = [pair for pair, overlap in overlaps.items() if overlap > _OVERLAP]
    # A light pair that cannot be joined must not keep the heavy ones apart.
    return list(max(pairs, key=lambda pair: present.shares[list(pair)].sum())) if pairs else None
