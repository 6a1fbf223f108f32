"""The fit to one mode: a transport map for its shape, and a Gaussian process for the rest.

The map is fitted by regression on log-densities, as in Parno and Marzouk (2018) it is to draws.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.learning.student import draw_student, log_student
from daslice.kernels.learning.transport import REACH, Indices, TransportMap, affine_map
from daslice.kernels.learning.transport_fit import (
    MAX_TAIL,
    by_involvement,
    fit_transport,
    log_shape,
)
from daslice.kernels.learning.transport_start import frame_of, transport_like
from daslice.kernels.surrogates.residual_process import ResidualProcess, fit_residual_process
from daslice.kernels.surrogates.support_classifier import SupportClassifier, fit_support
from daslice.kernels.surrogates.surrogate import Examples
from daslice.kernels.target.frame import Frame

_WIDE_TAIL = 3.0  # of the envelope's affine part: heavy, for where the map is wrong
_MOST_MAP_POINTS, _MOST_PROCESS_POINTS = 4000, 1000  # more fit better, and take longer
_LARGEST_RESIDUAL = 6.0  # a larger one would set the Gaussian process ringing


@dataclass(frozen=True)
class TransportComponent:
    """One mode's share of a `TransportMixture`."""

    transport: TransportMap
    offset: float
    frame: Frame  # the mean and covariance
    process: ResidualProcess | None = None
    support: SupportClassifier | None = None
    fits: int = 0
    error: float = math.inf  # of the map alone

    @classmethod
    def laplace(cls, frame: Frame, top: float) -> "TransportComponent":
        order = np.arange(len(frame.centre))
        return cls(affine_map(frame, order, MAX_TAIL), top, frame)

    @property
    def _envelope_tail(self) -> float:
        return min(self.transport.tail, 10.0 + len(self.transport.order))

    @property
    def _wide_share(self) -> float:
        return 0.7 if self.support else 0.15  # a map knows no walls, and may lie mostly beyond

    def with_envelope(self, points: Array, refined: bool = True) -> tuple[Array, Array]:
        """The fit, and its envelope: a normalised density with heavier tails, easy to draw from."""
        r, log_jacobian = self.transport.to_reference(points)
        fit = self.offset + log_shape(r, self.transport.tail) + log_jacobian
        fit += self.transport.frame.log_volume()
        if self.process and refined:
            fit += self.process(r)
        if self.support:
            fit += self.support(points)
        mapped = np.fmax(_log_student(r, self._envelope_tail) + log_jacobian, -np.inf)
        wide = _log_student(self.frame.whiten(points), _WIDE_TAIL) - self.frame.log_volume()
        share = self._wide_share
        envelope = np.logaddexp(mapped + math.log(1 - share), wide + math.log(share))
        return np.fmax(fit, -np.inf), envelope

    def draw_envelope(self, count: int, generator: np.random.Generator) -> Array:
        is_wide = generator.random(count) < self._wide_share
        tails = np.where(is_wide, _WIDE_TAIL, self._envelope_tail)
        r = draw_student(count, len(self.transport.order), tails, generator)
        wide = self.frame.centre + self.frame.colour(r)
        return np.where(is_wide[:, None], wide, self.transport.from_reference(r))

    def refitted(
        self, examples: Examples, states: Array, generator: np.random.Generator
    ) -> "TransportComponent":
        """`states` are draws from the present fit. The newest points come last."""
        try:
            new = self._refitted(examples, states, generator)
            if math.isfinite(new.offset + new.error + new.frame.log_volume()):
                return new
        except (ValueError, np.linalg.LinAlgError):  # the arithmetic overflowed
            pass
        return replace(self, fits=self.fits + 1)

    def _refitted(
        self, examples: Examples, states: Array, generator: np.random.Generator
    ) -> "TransportComponent":
        points, values, floor = examples.points, examples.values, examples.floor
        frame = frame_of(states, self.frame)
        # Points far below the floor say little, and must not outnumber the others.
        high, low = np.flatnonzero(values > floor), np.flatnonzero(~(values > floor))
        chosen = np.sort([*high[-_MOST_MAP_POINTS:], *low[-min(max(len(high), 200), 1000) :]])
        points, values = points[chosen], values[chosen]
        inside = values > -np.inf
        fits = [fit_transport(self.transport, points[inside], values[inside], floor)]
        # A map ends at its reach, and a ridge that goes on beyond it would be cut off unseen.
        is_far_out = (np.abs(self.transport.whiten(states)) > 0.5 * REACH).any(axis=1)
        is_outgrown = is_far_out.mean() > 0.02
        orders = [self.transport.order] if self.fits and is_outgrown else []
        if self.fits and fits[0].error > examples.good_enough:
            orders.append(self._another_order(generator))
        for order in orders:
            start = transport_like(states, order, frame)
            fits.append(fit_transport(start, points[inside], values[inside], floor))
        risks = [fit.error for fit in fits]
        if is_outgrown:
            risks[0] = 1.2 * risks[0] + 0.02
        best = fits[int(np.argmin(np.nan_to_num(risks, nan=math.inf)))]
        new = TransportComponent(
            best.transport, best.offset, frame, fits=self.fits + 1, error=best.error
        )
        outside = points[~inside & (new.with_envelope(points)[0] > floor)]
        if len(outside) >= 3 and "support-classifier" not in examples.without:
            new = replace(
                new, support=fit_support(points[values > floor - 5], outside, frame, self.support)
            )
        missed = new.with_envelope(outside)[0] > values.max() - 3
        is_good = best.error < examples.good_enough and missed.sum() < 0.02 * len(points)
        if is_good or "residual-process" in examples.without:
            return new
        return replace(new, process=new._fit_rest(points, values, floor, self.process))

    def _another_order(self, generator: np.random.Generator) -> Indices:
        """Mostly with a few of those coordinates first that shape the others most."""
        natural = np.arange(len(self.transport.order))
        if self.fits % 4 == 2:
            return natural[::-1].copy()
        involved = by_involvement(self.transport)
        first = involved[:2] if self.fits % 2 else generator.permutation(involved[:4])[:1]
        return np.concatenate([first, natural[~np.isin(natural, first)]])

    def _fit_rest(
        self, points: Array, values: Array, floor: float, previous: ResidualProcess | None
    ) -> ResidualProcess | None:
        fitted = self.with_envelope(points)[0]
        with np.errstate(invalid="ignore"):
            residuals = np.clip(values - fitted, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        depths = np.maximum(floor - np.maximum(values, fitted), 0.0)
        useful = np.flatnonzero(depths < 5)
        # The newest points, and older ones where the fit is too light.
        priority = np.arange(len(useful)) + len(useful) * (residuals[useful] > 1)
        chosen = useful[np.argsort(-priority)[:_MOST_PROCESS_POINTS]]
        if len(chosen) < 10:
            return None
        remoteness = depths + 1.5 * (np.abs(residuals) == _LARGEST_RESIDUAL)
        r = self.transport.to_reference(points[chosen])[0]
        return fit_residual_process(r, residuals[chosen], remoteness[chosen], previous)


def _log_student(r: Array, tail: float) -> Array:
    return log_student((r**2).sum(axis=1), r.shape[1], tail)
