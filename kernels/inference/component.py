"""The fit to one mode: bends for its shape, and a Gaussian process for the rest."""

import math
from dataclasses import dataclass, replace

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.climb import Mode
from daslice.kernels.inference.process import Process, fit_process
from daslice.kernels.inference.trust import Trust
from daslice.kernels.inference.walls import Walls, fit_walls
from daslice.kernels.learning.bend_fit import MAX_TAIL, by_involvement, fit_bends, log_shape
from daslice.kernels.learning.bend_start import bends_like, driven, frame_of
from daslice.kernels.learning.bends import REACH, Bends, Indices, unbent
from daslice.kernels.target.frame import Frame

_WIDE_TAIL = 3.0
_MOST_BEND_POINTS, _MOST_PROCESS_POINTS = 4000, 1000
_LARGEST_RESIDUAL = 6.0
_GOOD_ENOUGH = 0.04  # an error in the log-density that costs about 5% of the calls


@dataclass(frozen=True)
class Component:
    bends: Bends
    offset: float
    frame: Frame  # the mean and covariance
    laplaces: Frame
    process: Process | None = None
    walls: Walls | None = None
    fits: int = 0
    error: float = math.inf  # of the bends alone

    @classmethod
    def laplace(cls, mode: Mode) -> "Component":
        order = np.arange(len(mode.frame.centre))
        return cls(unbent(mode.frame, order, MAX_TAIL), mode.value, mode.frame, mode.frame)

    @property
    def _cover_tail(self) -> float:
        return min(self.bends.tail, 10.0 + len(self.bends.order))

    @property
    def _wide_share(self) -> float:
        return 0.7 if self.walls else 0.15  # bends know no walls, and may lie mostly beyond

    def log_densities(self, points: Array, refined: bool = True) -> tuple[Array, Array]:
        """The fit, and its cover: a normalised density with heavier tails, easy to draw from."""
        r, log_jacobian = self.bends.straighten(points)
        fit = self.offset + log_shape(r, self.bends.tail) + log_jacobian
        fit += self.bends.frame.log_volume()
        if self.process and refined:
            fit += self.process(r)
        if self.walls:
            fit += self.walls(points)
        bent = np.fmax(_log_student(r, self._cover_tail) + log_jacobian, -np.inf)
        wide = _log_student(self.frame.whiten(points), _WIDE_TAIL) - self.frame.log_volume()
        share = self._wide_share
        cover = np.logaddexp(bent + math.log(1 - share), wide + math.log(share))
        return np.fmax(fit, -np.inf), cover

    def draw_cover(
        self, count: int, generator: np.random.Generator, probing: bool = False
    ) -> Array:
        """Probes are no draws from the cover: each looks far along one coordinate."""
        is_wide = generator.random(count) < self._wide_share
        tails = np.where(is_wide, _WIDE_TAIL, self._cover_tail)
        r = generator.standard_normal((count, len(self.bends.order)))
        r *= np.sqrt(tails / generator.chisquare(tails))[:, None]
        wide = self.frame.centre + self.frame.colour(r)
        if probing:  # most often along the first ones, on which the others hang
            along = (r.shape[1] * generator.random(count) ** 3).astype(int)
            r[np.arange(count), along] = generator.uniform(2, 4.5, count) * generator.choice(
                [-1, 1], count
            )
        return np.where(is_wide[:, None], wide, self.bends.bend(r))

    def refitted(
        self,
        points: Array,
        values: Array,
        floor: float,
        states: Array,
        generator: np.random.Generator,
    ) -> "Component":
        """`states` are draws from the present fit. The newest points come last."""
        try:
            new = self._refitted(points, values, floor, states, generator)
            if math.isfinite(new.offset + new.error + new.frame.log_volume()):
                return new
        except (ValueError, np.linalg.LinAlgError):  # the arithmetic overflowed
            pass
        return replace(self, fits=self.fits + 1)

    def _refitted(
        self,
        points: Array,
        values: Array,
        floor: float,
        states: Array,
        generator: np.random.Generator,
    ) -> "Component":
        trust = Trust.around(points[values > floor], self.laplaces)
        states = trust.believed(states)
        frame = frame_of(states, trust.frame)
        # Points far below the floor say little, and must not outnumber the others.
        high, low = np.flatnonzero(values > floor), np.flatnonzero(~(values > floor))
        chosen = np.sort([*high[-_MOST_BEND_POINTS:], *low[-min(max(len(high), 200), 1000) :]])
        points, values = points[chosen], values[chosen]
        inside = values > -np.inf
        fits = [fit_bends(self.bends, points[inside], values[inside], floor)]
        # Bends end at their reach, and a ridge that goes on beyond it would be cut off unseen.
        is_outgrown = (np.abs(self.bends.whiten(states)) > 0.5 * REACH).any(axis=1).mean() > 0.02
        is_poor = fits[0].error > _GOOD_ENOUGH
        trials = [(self.bends.order, 0)] if self.fits and is_outgrown else []
        for order, drivers in trials + ([self._trial(generator)] if self.fits and is_poor else []):
            start = driven(bends_like(states, order, frame), drivers, min(len(high) / 1.5, 1000))
            fits.append(fit_bends(start, points[inside], values[inside], floor))
        risks = [fit.error + 2 * trust.share_beyond(fit.bends, generator) for fit in fits]
        if is_outgrown:
            risks[0] = 1.2 * risks[0] + 0.02
        best = fits[int(np.argmin(np.nan_to_num(risks, nan=math.inf)))]
        new = Component(
            best.bends, best.offset, frame, self.laplaces, None, None, self.fits + 1, best.error
        )
        outside = points[~inside & (new.log_densities(points)[0] > floor)]
        if len(outside) >= 3:
            new = replace(
                new, walls=fit_walls(points[values > floor - 5], outside, frame, self.walls)
            )
        missed = new.log_densities(outside)[0] > values.max() - 3
        if best.error < _GOOD_ENOUGH and missed.sum() < 0.02 * len(points):
            return new
        return replace(new, process=new._fit_rest(points, values, floor, self.process))

    def _trial(self, generator: np.random.Generator) -> tuple[Indices, int]:
        """Another order, and how many of its first coordinates may shape all others."""
        natural, involved = np.arange(len(self.bends.order)), by_involvement(self.bends)
        drivers, order = [
            (3, involved),
            (2, involved),
            (1, natural[::-1].copy()),
            (1, involved),
            (2, natural),
            (2, involved),
            (1, generator.permutation(involved[:4])),
        ][self.fits % 7]
        rest = order if self.fits % 7 == 2 else natural
        return np.concatenate([order[:drivers], rest[~np.isin(rest, order[:drivers])]]), drivers

    def _fit_rest(
        self, points: Array, values: Array, floor: float, previous: Process | None
    ) -> Process | None:
        fitted = self.log_densities(points)[0]
        with np.errstate(invalid="ignore"):
            residuals = np.clip(values - fitted, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        depths = np.maximum(floor - np.maximum(values, fitted), 0.0)
        useful = np.flatnonzero(depths < 5)
        # The newest points, and older ones where the fit is too light.
        priority = np.arange(len(useful)) + len(useful) * (residuals[useful] > 1)
        chosen = useful[np.argsort(priority)[-_MOST_PROCESS_POINTS:]]
        if len(chosen) < 10:
            return None
        doubts = 0.3 * depths + 0.5 * (np.abs(residuals) == _LARGEST_RESIDUAL)
        r = self.bends.straighten(points[chosen])[0]
        first = previous.settings if previous else (0, 0)
        return fit_process(r, residuals[chosen], doubts[chosen], first)


def rough_fits(components: list[Component], points: Array) -> Array:
    """Without the Gaussian processes, a row a component."""
    return np.array([one.log_densities(points, refined=False)[0] for one in components])


def _log_student(r: Array, tail: float) -> Array:
    dim = r.shape[1]
    constant = math.lgamma((tail + dim) / 2) - math.lgamma(tail / 2)
    return constant - dim / 2 * math.log(math.pi * tail) + log_shape(r, tail)
