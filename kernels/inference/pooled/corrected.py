"""A user's approximation, corrected by what pairs of cheap and exact evaluations have shown."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.arrays import Array
from daslice.kernels.inference.evidence import log_prior
from daslice.kernels.inference.oracle import Evaluations, Level
from daslice.kernels.inference.pooled.density import Density, log_prior_at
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

        def at(x: Array) -> float:
            if level.residuals is None:
                value = level.log_likelihood(x)
            elif not (value := -0.5 * (residuals := level.residuals(x)).dot(residuals)) > -math.inf:
                return -math.inf
            elif outputs:
                value = outputs.log_likelihood_of(residuals)
            if self.polynomial:
                value = self.power * value + self.polynomial(x)
            return value + prior_at(x) if value < math.inf else -math.inf

        def rows(points: Array) -> Evaluations:
            cheap = evaluate_level(level, points)
            values = self.values(points, cheap) + log_prior(prior, points)
            return Evaluations(np.fmax(values, -math.inf), cheap.residuals)

        if level.residuals is None or self.polynomial:
            return Density(at, rows, prior)
        return Density(at, rows, prior, misfit=outputs.corrected if outputs else lambda r: r)


def correct(level: Level, pairs: Pairs, frame: Frame) -> tuple[Corrected, float]:
    """The best correction, and the `spread` that it leaves at points that it has not seen."""
    finite = np.isfinite(pairs.cheap.values) & np.isfinite(pairs.exact.values)
    best = Corrected(level)
    if not finite.any():
        return best, math.inf
    for values in (pairs.cheap.values, pairs.exact.values):
        finite &= values > values[finite].max() - _FAILED
    pairs = pairs.at(np.flatnonzero(finite))
    least = spread(pairs.exact.values - pairs.cheap.values)
    if least == math.inf:
        return best, least
    for fit, error in (_on_outputs(best, pairs), *_on_values(best, pairs, frame)):
        # One on the outputs holds further out, and leaves them to be emulated.
        if error < least * (_REQUIRED_GAIN if not best.outputs else 0.5) and least > 0.01:
            best, least = fit, error
    return best, least


def _on_outputs(plain: Corrected, pairs: Pairs) -> tuple[Corrected, float]:
    def fit(part: Pairs) -> Corrected:
        cheap, exact = part.cheap.residuals, part.exact.residuals
        if cheap is None or exact is None:
            return plain
        return replace(plain, outputs=fit_output_error(cheap, exact))

    if not (whole := fit(pairs)).outputs:
        return plain, math.inf
    rows, errors = np.arange(len(pairs.points)), []
    for fold in np.array_split(rows, _FOLDS):
        held, rest = pairs.at(fold), pairs.at(np.delete(rows, fold))
        errors.append(held.exact.values - fit(rest).values(held.points, held.cheap))
        errors[-1] -= np.median(errors[-1])
    return whole, spread(np.concatenate(errors))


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
