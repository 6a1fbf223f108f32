"""An axis that shows the bulk of one parameter's draws, whatever their size and tails."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from daslice.figures.draws import finite

_TAIL = 0.025  # no more than this share of the draws is cut off at either end


@dataclass(frozen=True)
class Scale:
    """Maps values to places, which run from 0 to 1 along the axis."""

    low: float
    high: float
    logarithmic: bool

    @classmethod
    def of(cls, draws: NDArray[np.float64]) -> "Scale":
        values = finite(draws) if np.isfinite(draws).any() else np.zeros(1)
        low, middle, high = np.quantile(values, [_TAIL, 0.5, 1 - _TAIL])
        logarithmic = bool(values.min() > 0 and high / 100 > low and high / 8 > middle)
        values = np.log10(values) if logarithmic else values
        least, low, high, most = np.quantile(values, [0, _TAIL, 1 - _TAIL, 1])
        if high > low:
            reach = 0.45 * (high - low)
            least, most = max(least, low - reach), min(most, high + reach)
        margin = 0.0 if most > least else abs(most) / 2 or 1.0
        return cls(float(least - margin), float(most + margin), logarithmic)

    def places(self, draws: NDArray[np.float64]) -> NDArray[np.float64]:
        return ((np.log10(draws) if self.logarithmic else draws) - self.low) / (
            self.high - self.low
        )

    @property
    def offset(self) -> float:
        """What the ticks leave out, where their values would differ in late digits only."""
        span = self.high - self.low
        if self.logarithmic or abs(self.low) < 1e4 * span:
            return 0.0
        return round((self.low + self.high) / 2, -math.ceil(math.log10(span)))

    @property
    def note(self) -> str:
        if self.offset:
            return f"{'−' if self.offset > 0 else '+'} {abs(self.offset):.16g}"
        return "(log scale)" * self.logarithmic

    def mark(self, axis: Any, labelled: bool = True) -> None:
        low, high = self.low - self.offset, self.high - self.offset
        locator = MaxNLocator(4, steps=[1, 2, 5, 10], integer=self.logarithmic, min_n_ticks=2)
        ticks = np.asarray(locator.tick_values(low, high))
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        texts = [f"{10**t if self.logarithmic else t:g}".replace("-", "−") for t in ticks]
        axis.set_ticks((ticks - low) / (high - low), texts if labelled else [""] * len(ticks))
