"""A user's approximation, corrected by what pairs of cheap and exact evaluations have shown."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.arrays import Array
from daslice.kernels.learning.correction import Correction, correction_term, fit_correction
from daslice.kernels.learning.output_error import OutputError, fit_output_error
from daslice.kernels.surrogates.density import (
    Density,
    Level,
    Values,
    log_likelihoods_of,
    log_prior,
)
from daslice.kernels.surrogates.extrapolation import Extrapolation, fit_extrapolation
from daslice.kernels.target.frame import Frame

_FOLDS = 4
_REQUIRED_GAIN = 0.9  # a richer correction must cut the held-out error to this share
_HARMLESS = 4.0  # a proposal whose ratio is this far below the others is simply rejected
_FAILED = 1e6  # a value this far below the others stands for a failure


class Pairs(NamedTuple):
    """Values at the same points, in their chains' order."""

    points: Array
    cheap: Values
    exact: Values

    def at(self, rows: NDArray[np.intp]) -> "Pairs":
        cheap, exact = (
            Values(values[rows], None if residuals is None else residuals[rows])
            for values, residuals in (self.cheap, self.exact)
        )
        return Pairs(self.points[rows], cheap, exact)

    def without_failures(self) -> "Pairs":
        finite = np.isfinite(self.cheap.values) & np.isfinite(self.exact.values)
        for values in (self.cheap.values, self.exact.values):
            finite &= values > values[finite].max(initial=-math.inf) - _FAILED
        return self.at(np.flatnonzero(finite))


def spread(errors: Array) -> float:
    """The sd of log(exact / approximation), where both have a value."""
    errors = errors[np.isfinite(errors)]
    if len(errors) < 8:
        return math.inf
    low, middle, high = np.quantile(errors, [0.25, 0.5, 0.75])
    return float(np.maximum(errors, middle - _HARMLESS - 2 * (high - low)).std())


@dataclass(frozen=True)
class CorrectedLevel(Density):
    """A cheap level's log-posterior, after whichever corrections have been fitted."""

    level: Level
    prior: Frame | None
    outputs: OutputError | None = None
    polynomial: tuple[Frame, Correction] | None = None
    coarser: Level | None = None
    extrapolation: Extrapolation | None = None  # from that coarser level

    @property
    def description(self) -> str:
        if self.outputs:
            return "corrected on its outputs"
        return "corrected by a polynomial" if self.polynomial else "as it is"

    @property
    def misfit(self) -> Callable[[Array], Array] | None:
        if self.level.residuals is None or self.polynomial:
            return None
        return self.outputs.corrected if self.outputs else lambda residuals: residuals

    def log_likelihoods(self, points: Array, cheap: Values) -> Array:
        """From the level's own, and without extrapolation."""
        if self.outputs and cheap.residuals is not None:
            if cheap.residuals.shape[1] != len(self.outputs.offset):  # it failed at every point
                return cheap.values
            with np.errstate(all="ignore"):
                return log_likelihoods_of(self.outputs.corrected(cheap.residuals))
        if self.polynomial:
            return np.array(list(map(self._by_polynomial, points, cheap.values)))
        return cheap.values

    def evaluate(self, points: Array) -> Values:
        cheap = self.level.evaluate(points)
        values = self.log_likelihoods(points, cheap)
        if self.extrapolation and self.coarser and (rows := np.isfinite(values)).any():
            theirs = self.coarser.evaluate(points[rows]).residuals
            assert cheap.residuals is not None and theirs is not None
            values[rows] += self.extrapolation.gains(values[rows], cheap.residuals[rows], theirs)
        return Values(np.fmax(values + log_prior(self.prior, points), -math.inf), cheap.residuals)

    def at(self, x: Array) -> float:
        """Subchains spend most of their time here."""
        if self.level.residuals is None:
            value = self.level.log_likelihood(x)
        elif not (value := -0.5 * (ours := self.level.residuals(x)).dot(ours)) > -math.inf:
            return -math.inf
        elif self.outputs:
            value = self.outputs.log_likelihood_of(ours)
            if self.extrapolation and self.coarser and self.coarser.residuals:
                value += float(self.extrapolation.gains(value, ours, self.coarser.residuals(x)))
        if self.polynomial:
            value = self._by_polynomial(x, value)
        if self.prior:
            value += self._prior_peak - 0.5 * float((w := self.prior.whiten(x)).dot(w))
        return value if value < math.inf else -math.inf

    @functools.cached_property
    def _prior_peak(self) -> float:
        assert self.prior
        return float(log_prior(self.prior, self.prior.centre[None])[0])

    @functools.cached_property
    def _by_polynomial(self) -> Callable[[Array, float], float]:
        assert self.polynomial
        frame, (power, constant, parameters, _) = self.polynomial
        term = (lambda x: 0.0) if parameters is None else correction_term(frame, parameters)
        return lambda x, value: power * value + constant + term(x)


def correct(plain: CorrectedLevel, pairs: Pairs, frame: Frame) -> tuple[CorrectedLevel, float]:
    """The best correction, and the `spread` that it leaves at points that it has not seen."""
    best, pairs = plain, pairs.without_failures()
    least = spread(pairs.exact.values - pairs.cheap.values)
    if not 0.01 < least < math.inf:
        return best, least
    fit, error = _on_outputs(plain, pairs)
    if error < _REQUIRED_GAIN * least:
        best, least = fit, error
    found = fit_correction(frame.whiten(pairs.points), pairs.cheap.values, pairs.exact.values, True)
    # One on the outputs holds further out, and leaves them to be emulated.
    worthwhile = least * (0.5 if best.outputs else _REQUIRED_GAIN)
    if found and found.parameters is not None and found.error < worthwhile and least > 0.01:
        return replace(plain, polynomial=(frame, found)), found.error
    return best, least


def extrapolate(
    plain: CorrectedLevel, coarser: Level, pairs: Pairs
) -> tuple[CorrectedLevel, float]:
    """The same for a correction on the outputs that reads a coarser level's too."""
    pairs = pairs.without_failures()
    ours, exact = pairs.cheap.residuals, pairs.exact.residuals
    theirs = coarser.evaluate(pairs.points).residuals
    if ours is None or exact is None or theirs is None:
        return plain, math.inf
    if not (fit := replace(plain, outputs=fit_output_error(ours, exact))).outputs:
        return fit, math.inf
    values = fit.log_likelihoods(pairs.points, pairs.cheap)

    def fitted(rows: Any) -> Extrapolation | None:
        return fit_extrapolation(values[rows], ours[rows], theirs[rows], exact[rows])

    def predict(known: Any, held: Any) -> Array:
        # `values` have seen the held-out points, and would flatter the share that stays.
        outputs, found = fit_output_error(ours[known], exact[known]), fitted(known)
        own = replace(fit, outputs=outputs).log_likelihoods(
            pairs.points[held], pairs.at(held).cheap
        )
        return own + found.gains(own, ours[held], theirs[held]) if found else own

    if not (whole := fitted(slice(None))):
        return fit, math.inf
    return replace(fit, coarser=coarser, extrapolation=whole), _held_out_error(pairs, predict)


def _held_out_error(pairs: Pairs, predict: Callable[[Any, Any], Array]) -> float:
    """`predict` gets the rows to fit, and the rows whose exact values it should give."""
    rows, errors = np.arange(len(pairs.points)), []
    for fold in np.array_split(rows, _FOLDS):
        errors.append(pairs.exact.values[fold] - predict(np.delete(rows, fold), fold))
        errors[-1] -= np.median(errors[-1])
    return spread(np.concatenate(errors))


def _on_outputs(plain: CorrectedLevel, pairs: Pairs) -> tuple[CorrectedLevel, float]:
    def fit(part: Pairs) -> CorrectedLevel:
        cheap, exact = part.cheap.residuals, part.exact.residuals
        if cheap is None or exact is None:
            return plain
        return replace(plain, outputs=fit_output_error(cheap, exact))

    if not (whole := fit(pairs)).outputs:
        return plain, math.inf

    def predict(known: Any, held: Any) -> Array:
        return fit(pairs.at(known)).log_likelihoods(pairs.points[held], pairs.at(held).cheap)

    return whole, _held_out_error(pairs, predict)
