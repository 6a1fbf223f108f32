"""Correct a level by a coarser one: how the two differ shows how it differs from the exact one.

This is Richardson's extrapolation, with weights that are learnt.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.learning.output_error import OutputError, fit_output_error, largest_sane

_OWN_SHARE = 0.08
_MOST_RAISED = 15.0  # in the gains' sd


class Extrapolation(NamedTuple):
    """A correction of a level's residuals that also reads those of a coarser level."""

    outputs: OutputError  # of both levels' residuals, side by side
    offset: float  # of the gains, which gives the level the same mass with them as without
    sd: float

    def gains(self, values: Any, residuals: Array, coarser: Array) -> Any:
        """What to add to the level's corrected `values`, at one point or at one a row.

        A share of the level stays as it was, so a coarser one that fails can hide no part of it.
        """
        gains = _gains(self.outputs, values, residuals, coarser) - self.offset
        gains = np.where(np.isfinite(gains), np.minimum(gains, _MOST_RAISED * self.sd), 0)
        return np.logaddexp(gains, math.log(_OWN_SHARE))


def fit_extrapolation(
    values: Array, residuals: Array, coarser: Array, exact: Array
) -> Extrapolation | None:
    usable = np.isfinite(coarser).all(axis=1)
    if not usable.any():
        return None
    sizes = np.abs(coarser - residuals).max(axis=1)
    usable &= sizes <= largest_sane(sizes[usable])
    values, residuals, coarser, exact = (
        part[usable] for part in (values, residuals, coarser, exact)
    )
    if not (outputs := fit_output_error(residuals, exact, coarser)):
        return None
    low, middle, high = np.quantile(_gains(outputs, values, residuals, coarser), [0.16, 0.5, 0.84])
    sd = float(high - low) / 2
    return Extrapolation(outputs, float(middle) - sd**2 / 2, sd)


def _gains(outputs: OutputError, values: Any, residuals: Array, coarser: Array) -> Any:
    with np.errstate(all="ignore"):
        corrected = outputs.corrected(residuals, np.concatenate([residuals, coarser], axis=-1))
        return -0.5 * (corrected * corrected).sum(axis=-1) - values
