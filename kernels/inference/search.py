"""Find the modes that matter, by climbing from many starts until nothing new turns up."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from daslice.kernels.arrays import Array
from daslice.kernels.inference.climb import Climber, Mode
from daslice.kernels.inference.evidence import log_prior
from daslice.kernels.inference.surface import Surface
from daslice.kernels.target.frame import Frame

MAX_MODES = 16
NEGLIGIBLE = 12.0  # in log mass; Laplace's estimate of it may be far off
_DISTANT = 100.0  # in log mass: a climb that ends further down says nothing of the landscape
FLOOR = -98.0  # a constant log-likelihood below it is taken to stand for -inf
_WAVE = 6  # climbs side by side
_MOST_SCOUTS = 2000


class Search:
    def __init__(
        self,
        surface: Surface,
        each: Callable[..., list[Any]],
        generator: np.random.Generator,
        reach: Array,
    ) -> None:
        """`reach` is the prior's scale, or without one a guess from the start."""
        self.surface, self._each, self._generator, self._reach = surface, each, generator, reach
        self.known: list[Mode] = []
        self.points, self.values = np.empty((0, len(reach))), np.empty(0)
        self.calls, self.ran_out, self._floor = 0, False, -np.inf
        self.unusable_starts: list[Array] = []
        self.holes: list[Array] = []  # those, and scouts that met -inf or a floor

    @property
    def modes(self) -> list[Mode]:
        """Those that are not negligible, heaviest first."""
        modes = sorted(self.known, key=lambda mode: -mode.log_mass)
        return [mode for mode in modes if mode.log_mass >= modes[0].log_mass - NEGLIGIBLE]

    def run(self, starts: Array, most_calls: float) -> None:
        """`starts` are the user's, and may be none. Finds no mode if all is outside the support."""
        dim, prior = len(self._reach), self.surface.prior
        given = zip(starts, self._scout(starts), strict=True)
        first = [(x, value) for x, value in given if value > -np.inf]
        self.unusable_starts = list(starts[~(self.values > -np.inf)])
        self.holes = list(self.unusable_starts)
        scouts = self._ranked_scouts(prior) if prior else iter([])
        first = first or list(itertools.islice(scouts, max(1, 8 // (dim + 1))))
        if not first:
            return
        self.climb(first)
        if prior is None:
            scouts = self._scouts_without_a_prior(first[0][0])
        quiet, calls = 0, self.calls
        while len(self.modes) <= MAX_MODES:
            # A basin that two in five starts lead to escapes 12 climbs once in 450 searches.
            # Where one local mode has turned up there are often more, and climbs may be cheap.
            spent = self.calls - calls
            if len(self.modes) > 1:
                is_enough = quiet >= 60 or (quiet >= 12 and spent > 600)
            elif len(self.known) > 1:
                is_enough = quiet >= 30 or (quiet >= 12 and spent > 400)
            else:
                is_enough = quiet >= 12
            if is_enough or self.calls >= most_calls:
                self.ran_out = not is_enough
                return
            if not (wave := list(itertools.islice(scouts, _WAVE))):
                return
            before = self.modes
            self.climb(wave)
            if all(any(mode is old for old in before) for mode in self.modes):
                quiet += _WAVE
            else:
                quiet, calls = 0, self.calls

    def climb(
        self,
        starts: Sequence[tuple[Array, float]],
        shapes: Sequence[Frame] = (),
        measures: bool = True,
    ) -> None:
        """From points and their values. `shapes` are guesses at each, which may be good enough."""
        known = list(self.known)
        usual = self.modes[0].frame if known else None

        def ascend(index: int) -> Climber:
            (x, value), shape = starts[index], shapes[index] if shapes else usual
            cautious = Frame.diagonal(x, 0.1 * self._reach)
            climber = Climber(self.surface, x, value, shape or cautious, self._reach)
            if shape is None:
                climber.scale_axes(3)
            climber.ascend(known)
            return climber

        for climber in sorted(self._each(ascend, range(len(starts))), key=lambda c: -c.value):
            heaviest = self.modes[0].log_mass if self.known else -np.inf
            matters = climber.mode.log_mass >= heaviest - 2 * NEGLIGIBLE
            if matters and measures and not climber.is_known(self.known):
                climber.measure(self.known)
            if climber.mode.log_mass >= heaviest - _DISTANT and not climber.is_known(self.known):
                self.known = [
                    *(mode for mode in self.known if not climber.same_hill(mode, climber.mode)),
                    climber.mode,
                ]
            self.calls += climber.calls
            self._remember(np.concatenate(climber.points), np.concatenate(climber.values))

    def _without_floor(self, points: Array, values: Array) -> Array:
        """Many models return one very low number for -inf. No climb leads up from there."""
        likelihoods = values - log_prior(self.surface.prior, points)
        low = np.sort(likelihoods[np.isfinite(values) & (likelihoods < FLOOR)])
        ties = np.flatnonzero(low[2:] - low[:-2] <= 1e-13 * np.abs(low[2:]))
        if not len(ties):
            return values
        on_floor = np.isclose(likelihoods, low[ties[0]], rtol=1e-12, atol=0)
        self._floor = max(self._floor, low[ties[0]] * 0.999)
        return np.where(on_floor, -np.inf, values)

    def _scout(self, points: Array) -> Array:
        values = self.surface(points) if len(points) else np.empty(0)
        self.calls += len(points)
        self._remember(points, values)
        return values

    def _remember(self, points: Array, values: Array) -> None:
        self.points = np.concatenate([self.points, points])
        self.values = np.concatenate([self.values, values])

    def _scouts_without_a_prior(self, start: Array) -> Iterator[tuple[Array, float]]:
        """Nothing says how far to look, so three guesses take turns."""
        mode = self.modes[0].frame
        scales = mode.scales()
        spreads = [
            Frame.diagonal(start, np.clip(0.6, 3 * scales, 30 * scales)),
            Frame.diagonal(0 * start, np.max([abs(start), abs(mode.centre), 3 * scales], axis=0)),
            Frame.diagonal(mode.centre, 5 * scales),
        ]
        near, wide, around = (self._ranked_scouts(spread, 8) for spread in spreads)
        turns = itertools.zip_longest(near, around, wide, near, around, near)
        return (scout for turn in turns for scout in turn if scout is not None)

    def _ranked_scouts(self, spread: Frame, count: int = 32) -> Iterator[tuple[Array, float]]:
        """Draws from `spread`, first those that are far from any higher point."""
        barren = 0
        for _ in range(_MOST_SCOUTS // count if count > 8 else 8):
            half = self._generator.standard_normal((count // 2, len(self._reach)))
            points = spread.centre + spread.colour(np.vstack([half, -half]))
            values = self._without_floor(points, self._scout(points))
            self.holes += list(points[values == -np.inf])
            barren = 0 if values.max() > -np.inf else barren + 1
            if barren > 6 and self.known and self.modes[0].value > self._floor:
                return
            peaks = np.vstack([points, *(mode.frame.centre for mode in self.known)])
            heights = np.array([*values, *(mode.value for mode in self.known)])
            distances = cdist(spread.whiten(points), spread.whiten(peaks))
            isolation = np.where(heights > values[:, None], distances, np.inf).min(axis=1)
            isolation[values < np.median(values)] /= 2
            for index in np.argsort(-isolation, kind="stable")[: count // 2]:
                if values[index] > -np.inf:
                    yield points[index], float(values[index])
