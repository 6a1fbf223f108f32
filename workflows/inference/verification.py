"""Whether stored evaluations are of the present model, judged by values and not by its code."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.arrays import Array
from daslice.kernels.learning.training_solves import farthest_first
from daslice.workflows.inference.journal import CHECK, FINE, Call, Journal

_MOST_POINTS = 12
_NOISE = 1e-3  # in the log-likelihood. Less changes no draw that matters


class Tolerance(NamedTuple):
    """How far a log-likelihood may differ: absolutely, by its size, and by its fall."""

    absolute: float
    of_size: float
    of_fall: float

    def allows(self, old: float, new: float, best: float) -> bool:
        slack = self.absolute + self.of_fall * (best - old) if old > -np.inf else 0.0
        return bool(np.isclose(new, old, rtol=self.of_size, atol=slack))


# No posterior shows this. It leaves room for a solver that amplifies another processor's rounding.
OF_A_JOURNAL = Tolerance(1e-4, 1e-9, 1e-6)
OF_A_TABLE = Tolerance(0.05, 1e-5, 0.01)  # whose numbers are rounded, and only train the fit


def changed_value(
    journal: Journal,
    evaluate: Callable[[Array], Call],
    show: Callable[[Array], str],
    thoroughly: bool,
) -> str | None:
    """Evaluate the latest stored point, or `thoroughly` several, and describe the first to differ.

    The calls join the journal only if none does.
    """
    fine = journal.stored.statuses == FINE
    rows, values = journal.stored.rows[fine], journal.stored.values[fine]
    chosen = spread_points(rows, values) if thoroughly else np.flatnonzero(values > -np.inf)[-1:]
    checks = []
    for row, old in zip(rows[chosen], values[chosen], strict=True):
        new = evaluate(row)
        if not OF_A_JOURNAL.allows(old, new.value, values.max()):
            noise = two_values(show(row), new.value, evaluate(row).value)
            return f"the log-likelihood at {show(row)}: was {old}, is {new.value}. {noise}".strip()
        checks.append((row, new._replace(status=CHECK)))
    for row, outcome in checks:
        journal.append(row, outcome)
    return None


def two_values(point: str, first: float, second: float) -> str:
    """What to say if two calls at one point differ by more than a solver's rounding."""
    if np.isclose(first, second, rtol=OF_A_JOURNAL.of_size, atol=_NOISE):
        return ""
    return (
        f"The log-likelihood is noisy: at the same point, {point}, it gave {first:.9g} and then "
        f"{second:.9g}. The draws and their stated errors may be wrong. Make it deterministic, "
        "for instance by seeding its random numbers anew in each call."
    )


def same_extras(old: Array, new: Array | None) -> bool:
    if new is None or new.shape != old.shape:
        return False
    size = np.abs(old[np.isfinite(old)])
    return np.allclose(new, old, 1e-4, 1e-6 * np.median(size) if len(size) else 0, equal_nan=True)


def spread_points(rows: Array, values: Array) -> NDArray[np.intp]:
    """Indices of the best and the latest point, two low ones, one of -inf, and the bulk's edges."""
    finite, outside = np.flatnonzero(values > -np.inf), np.flatnonzero(values == -np.inf)
    if not len(finite):
        return outside[-1:]
    ranked = finite[np.argsort(values[finite], kind="stable")]
    chosen = [ranked[-1], finite[-1], ranked[len(ranked) // 100], ranked[len(ranked) // 20]]
    # A normal posterior has nearly all of its mass within this fall of the log-likelihood.
    dim = rows.shape[1]
    bulk = finite[values[finite] >= values.max() - (dim / 2 + 3 * dim**0.5 + 3)]
    bulk = bulk if len(bulk) >= _MOST_POINTS else ranked[-_MOST_POINTS:]
    centre, scales = np.median(rows[bulk], axis=0), rows[bulk].std(axis=0)
    scaled = (rows - centre) / np.where(scales > 0, scales, 1)
    if len(outside):  # the nearest, where a bound that has moved shows first
        chosen.append(outside[np.abs(scaled[outside]).max(axis=1).argmin()])
    ends = np.column_stack([scaled[bulk].argmin(axis=0), scaled[bulk].argmax(axis=0)])
    chosen = list(dict.fromkeys(chosen))
    if len({*chosen, *bulk[ends.ravel()]}) <= _MOST_POINTS:
        chosen += list(bulk[ends.ravel()])
    spread = bulk[farthest_first(scaled[bulk], np.ones(len(bulk)), _MOST_POINTS)]
    return np.array(list(dict.fromkeys([*chosen, *spread]))[:_MOST_POINTS])


def agree(old: Sequence[float], new: Sequence[float], quantiles: Sequence[float]) -> bool:
    """Whether values of a parameter differ only by rounding, beside its prior's `quantiles`."""
    slack = 1e-6 * np.diff(np.sort(quantiles)).min() if len(quantiles) else 0.0
    return len(old) == len(new) and np.allclose(old, new, rtol=1e-8, atol=slack)
