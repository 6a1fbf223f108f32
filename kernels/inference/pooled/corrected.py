"""A user's approximation, corrected by what pairs of cheap and exact evaluations have shown."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.arrays import Array
from daslice.kernels.inference.evidence import log_prior
from daslice.kernels.inference.oracle import Evaluations, Level
from daslice.kernels.inference.pooled.density import Density, log_prior_at
from daslice.kernels.inference.pooled.extrapolation import Extrapolation, fit_extrapolation
from daslice.kernels.learning.correction import correction_term
from daslice.kernels.learning.output_error import OutputError, fit_output_error
from daslice.kernels.learning.polynomial import fit_polynomial
from daslice.kernels.target.frame import Frame
from daslice.kernels.target.terms import Term

_FOLDS = 4
_REQUIRED_GAIN = 0.9  # a richer correction must cut the held-out error to this share
_HARMLESS = 4.0  # a proposal whose ratio is this far below the others is simply rejected
_FAILED = 1e6  # a value this far below the others stands for a failure


class Pairs(NamedTuple):
    """Evaluations at the same points, in their chains' order."""

    points: Array
    cheap: Evaluations
    exact: Evaluations

    def at(self, rows: NDArray[np.intp]) -> "Pairs":
        cheap, exact = (
            Evaluations(values[rows], None if residuals is None else residuals[rows])
            for values, residuals in (self.cheap, self.exact)
        )
        return Pairs(self.points[rows], cheap, exact)

    def without_failures(self) -> "Pairs":
        finite = np.isfinite(self.cheap.values) & np.isfinite(self.exact.values)
        for values in (self.cheap.values, self.exact.values):
            finite &= values > values[finite].max(initial=-math.inf) - _FAILED
        return self.at(np.flatnonzero(finite))


def evaluate_level(level: Level, points: Array) -> Evaluations:
    """Under Gaussian noise, the values lack its constant."""
    if level.residuals is None:
        return Evaluations(np.array([level.log_likelihood(x) for x in points]), None)
    residuals = np.array(np.broadcast_arrays(*map(level.residuals, points)))
    return Evaluations(_log_likelihoods(residuals), residuals)


def _log_likelihoods(residuals: Array) -> Array:
    return np.fmax(-0.5 * np.einsum("ij,ij->i", residuals, residuals), -math.inf)


def spread(errors: Array) -> float:
    """The sd of log(exact / approximation), where both have a value."""
    errors = errors[np.isfinite(errors)]
    if len(errors) < 8:
        return math.inf
    low, middle, high = np.quantile(errors, [0.25, 0.5, 0.75])
    return float(np.maximum(errors, middle - _HARMLESS - 2 * (high - low)).std())


@dataclass(frozen=True)
class Corrected:
    level: Level
    outputs: OutputError | None = None
    power: float = 1.0  # of the likelihood
    polynomial: Term | None = None
    coarser: Level | None = None
    extrapolation: Extrapolation | None = None  # from that coarser level

    @property
    def description(self) -> str:
        if self.outputs:
            return "corrected on its outputs"
        return "corrected by a polynomial" if self.polynomial else "as it is"

    def values(self, points: Array, cheap: Evaluations) -> Array:
        """Log-likelihoods, from the level's own."""
        if self.outputs and cheap.residuals is not None:
            if cheap.residuals.shape[1] != len(self.outputs.offset):  # it failed at every point
                return cheap.values
            with np.errstate(all="ignore"):
                return _log_likelihoods(self.outputs.corrected(cheap.residuals))
        if self.polynomial:
            return self.power * cheap.values + np.array([self.polynomial(x) for x in points])
        return cheap.values

    def density(self, prior: Frame | None) -> Density:
        level, outputs, prior_at = self.level, self.outputs, log_prior_at(prior)
        extrapolation, coarser = self.extrapolation, self.coarser and self.coarser.residuals

        def at(x: Array) -> float:
            if level.residuals is None:
                value = level.log_likelihood(x)
            elif not (value := -0.5 * (residuals := level.residuals(x)).dot(residuals)) > -math.inf:
                return -math.inf
            elif outputs:
                value = outputs.log_likelihood_of(residuals)
                if extrapolation and coarser:
                    value += float(extrapolation.gains(value, residuals, coarser(x)))
            if self.polynomial:
                value = self.power * value + self.polynomial(x)
            return value + prior_at(x) if value < math.inf else -math.inf

        def rows(points: Array) -> Evaluations:
            cheap = evaluate_level(level, points)
            values = self.values(points, cheap)
            if extrapolation and coarser and (rows := np.isfinite(values)).any():
                assert cheap.residuals is not None
                theirs = np.array([coarser(x) for x in points[rows]])
                values[rows] += extrapolation.gains(values[rows], cheap.residuals[rows], theirs)
            values = np.fmax(values + log_prior(prior, points), -math.inf)
            return Evaluations(values, cheap.residuals)

        if level.residuals is None or self.polynomial:
            return Density(at, rows, prior)
        return Density(at, rows, prior, misfit=outputs.corrected if outputs else lambda r: r)


def correct(level: Level, pairs: Pairs, frame: Frame) -> tuple[Corrected, float]:
    """The best correction, and the `spread` that it leaves at points that it has not seen."""
    best, pairs = Corrected(level), pairs.without_failures()
    least = spread(pairs.exact.values - pairs.cheap.values)
    if least == math.inf:
        return best, least
    for fit, error in (_on_outputs(best, pairs), *_on_values(best, pairs, frame)):
        # One on the outputs holds further out, and leaves them to be emulated.
        if error < least * (_REQUIRED_GAIN if not best.outputs else 0.5) and least > 0.01:
            best, least = fit, error
    return best, least


def extrapolate(level: Level, coarser: Level, pairs: Pairs) -> tuple[Corrected, float]:
    """The same for a correction on the outputs that reads a coarser level's too."""
    pairs = pairs.without_failures()
    ours, exact = pairs.cheap.residuals, pairs.exact.residuals
    theirs = evaluate_level(coarser, pairs.points).residuals
    if ours is None or exact is None or theirs is None:
        return Corrected(level), math.inf
    if not (fit := Corrected(level, fit_output_error(ours, exact))).outputs:
        return fit, math.inf
    values = fit.values(pairs.points, pairs.cheap)

    def fitted(rows: Any) -> Extrapolation | None:
        return fit_extrapolation(values[rows], ours[rows], theirs[rows], exact[rows])

    def predict(known: Any, held: Any) -> Array:
        # `values` have seen the held-out points, and would flatter the share that stays.
        outputs, found = fit_output_error(ours[known], exact[known]), fitted(known)
        own = replace(fit, outputs=outputs).values(pairs.points[held], pairs.at(held).cheap)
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


def _on_outputs(plain: Corrected, pairs: Pairs) -> tuple[Corrected, float]:
    def fit(part: Pairs) -> Corrected:
        cheap, exact = part.cheap.residuals, part.exact.residuals
        if cheap is None or exact is None:
            return plain
        return replace(plain, outputs=fit_output_error(cheap, exact))

    if not (whole := fit(pairs)).outputs:
        return plain, math.inf

    def predict(known: Any, held: Any) -> Array:
        return fit(pairs.at(known)).values(pairs.points[held], pairs.at(held).cheap)

    return whole, _held_out_error(pairs, predict)


def _on_values(plain: Corrected, pairs: Pairs, frame: Frame) -> list[tuple[Corrected, float]]:
    """A linear term; that and a power, for a level that is too sharp or flat; and a quadratic."""
    w, cheap = frame.whiten(pairs.points), pairs.cheap.values
    errors, reach = pairs.exact.values - cheap, 1.5 * np.linalg.norm(w, axis=1).max()
    tempered = fit_polynomial(np.column_stack([w, cheap - cheap.mean()]), errors, 1)
    power = float(np.clip(1 + tempered.coefficients[-1], 0.05, 20)) if tempered else 1.0
    fits = []
    for degree, exponent in ((1, 1.0), (1, power), (2, 1.0)):
        if fit := fit_polynomial(w, pairs.exact.values - exponent * cheap, degree):
            parameters = np.concatenate([[reach, degree == 2], fit.coefficients[1:]])
            term = correction_term(frame, parameters)
            fits.append((replace(plain, power=exponent, polynomial=term), fit.unexplained**0.5))
    return fits
