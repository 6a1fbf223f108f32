"""Learn an approximation in rounds: draw from it, evaluate, and refit to all that is known."""

import math
import statistics
from collections.abc import Callable

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.inference.approximation import Approximation
from daslice.kernels.inference.component import Component, rough_fits
from daslice.kernels.inference.merging import merged
from daslice.kernels.inference.ratios import efficiency
from daslice.kernels.inference.search import MAX_MODES, Search
from daslice.kernels.inference.walkers import COUNT, Walkers

LEAST_EFFICIENCY = 0.04  # below it, slice sampling is as cheap and safer
_NEGLIGIBLE_SHARE = 1e-5
_SURPRISE = 10.0  # how far above the fit a point must be to suggest another mode


class Learner:
    def __init__(self, search: Search, generator: np.random.Generator) -> None:
        self.surface, self._search, self._generator = search.surface, search, generator
        self._dim = search.points.shape[1]
        self._modes = search.modes[:MAX_MODES]
        self._components = [Component.laplace(mode) for mode in self._modes]
        self.points, self.values = search.points, search.values
        # Draws from the approximations so far, with their importance weights.
        self._drawn: list[tuple[Array, Array, Array]] = []
        self.calls, self.efficiency, self._vain_climbs = 0, 0.0, 0
        self._walkers: Walkers | None = None
        self._is_lost = False  # whether many draws miss the posterior altogether
        # Further points and values to fit to, given the exact ones.
        self.hints: Callable[[Array, Array], tuple[Array, Array]] | None = None
        self.approximation = Approximation(self._components, self.surface.prior, generator)

    def run(self, n_eff: int, most_calls: float) -> bool:
        """Learn while that saves more calls than it takes. Says whether the fit pays."""
        limit = min(self.calls + (800 + 500 * self._dim) * len(self._components), most_calls)
        history: list[float] = []
        while True:
            log_ratios = self._round(most_calls - self.calls)
            history.append(efficiency(log_ratios))
            before = self._spreads()
            self.refit()
            after = self._spreads()
            is_still = before.shape == after.shape and np.abs(np.log(after / before)).max() < 0.4
            # One batch is noisy, and the refit has improved on both.
            self.efficiency = min(history[-1], 1.4 * statistics.harmonic_mean(history[-2:]))
            is_learnt = (
                is_still and len(history) > 1 and not self.would_gain(n_eff, self.efficiency, 0)
            )
            if is_learnt or self.calls >= limit:
                return self.efficiency > LEAST_EFFICIENCY

    def would_gain(self, n_eff: int, efficiency: float, extra_calls: int) -> bool:
        """Waste falls about as calls to the power -0.6, which sets the best amount of learning."""
        wasted = n_eff * (1 / max(efficiency, 1e-6) - 1.1)
        return self.calls + extra_calls < 0.5 * wasted

    def add(self, points: Array, values: Array, log_ratios: Array | None = None) -> None:
        """`log_ratios` are to the approximation, if the points are draws from it."""
        self.points = np.concatenate([self.points, points])
        self.values = np.concatenate([self.values, values])
        if log_ratios is not None:
            self._drawn.append((points, values, log_ratios))

    def starts(self, count: int) -> tuple[Array, Array]:
        """Points that are near to posterior draws, and their values."""
        points, values, log_ratios = map(np.concatenate, zip(*self._drawn[-2:], strict=True))
        # Without replacement, by Gumbel's trick.
        keys = log_ratios + self._generator.gumbel(size=len(values))
        chosen = np.resize(np.argsort(-keys)[: np.isfinite(keys).sum()], count)
        return points[chosen], values[chosen]

    def refit(self) -> None:
        points, values = self.points, self.values
        if self.hints:
            hinted = self.hints(points, values)
            points, values = (
                np.concatenate([hinted[0], points]),
                np.concatenate([hinted[1], values]),
            )
        present = self.approximation
        parts = np.array([c.log_densities(points, refined=False)[1] for c in self._components])
        nearest = parts.argmax(axis=0)
        if len(self._components) > 1:
            parts = rough_fits(self._components, points)
        log_shares = np.nan_to_num(special.log_softmax(parts, axis=0), neginf=-np.inf)
        fitted = []
        for k, component in enumerate(self._components):
            own = (log_shares[k] > -3) & ((nearest == k) | (log_shares.max(axis=0) < -0.01))
            own_values = (values + log_shares[k])[own]
            if np.isfinite(own_values).sum() > self._dim:
                floor = self._floor(own_values.max(), present.shares[k])
                states = present.states[k]
                if (
                    self._is_lost
                    and self._walkers
                    and len(self._components) == 1
                    and len(self._walkers.states) > 20 * self._dim
                ):
                    states = self._walkers.states[len(self._walkers.states) // 3 :]
                component = component.refitted(
                    points[own], own_values, floor, states, self._generator
                )
            fitted.append(component)
        self._adopt(fitted)
        kept = [
            component
            for component, share in zip(fitted, self.approximation.shares, strict=True)
            if share > _NEGLIGIBLE_SHARE or (component.fits < 3 and share > 0)
        ]
        if len(kept) < len(fitted):
            self._adopt(kept)
        floor = self._floor(values.max(), 1.0)
        while fewer := merged(self.approximation, points, values, floor, self._generator):
            self._adopt(fewer)

    def _spreads(self) -> Array:
        fit = self.approximation
        states = [s for s, share in zip(fit.states, fit.shares, strict=True) if share > 0.01]
        return np.ptp(np.quantile(states, [0.05, 0.95], axis=1), axis=0)

    def _adopt(self, components: list[Component]) -> None:
        self._components = components
        self.approximation = Approximation(components, self.surface.prior, self._generator)

    def _round(self, most: float) -> Array:
        size = max(24 + 4 * self._dim * len(self._components), 0.3 * self.calls)
        size = 16 * math.ceil(min(size, 1500, max(most, 16)) / 16)
        if self._is_lost:
            size -= self._walk(3 * size // 4)
        each = max(1, size // 3 // len(self._components))
        probes = np.concatenate(
            [c.draw_cover(each, self._generator, probing=True) for c in self._components]
        )
        probes = probes[np.isfinite(probes).all(axis=1)]
        draws, approximate = self.approximation.draw(max(size - len(probes), 8), self._generator)
        values = self.surface(points := np.concatenate([probes, draws]))
        log_ratios = values[len(probes) :] - approximate
        self.calls += len(points)
        self.add(probes, values[: len(probes)])
        self.add(draws, values[len(probes) :], log_ratios)
        self.look_for_modes(points, values)
        floor = self._floor(self.values.max(), 1.0)
        self._is_lost = (values[len(probes) :] < floor).mean() > 0.2 and efficiency(
            log_ratios
        ) < 0.03
        return log_ratios

    def _walk(self, calls: int) -> int:
        if self._walkers is None:
            highest = np.resize(np.argsort(-self.values)[: COUNT // 2], COUNT)
            self._walkers = Walkers(self.points[highest], self.values[highest])
        bends = self._components[self.approximation.shares.argmax()].bends
        points, values = self._walkers.walk(
            bends, self.surface, max(calls // COUNT, 1), self._generator
        )
        self.add(points, values)
        self.calls += len(points)
        return len(points)

    def look_for_modes(self, points: Array, values: Array) -> None:
        """Climb from a point that is far above the fit, as on the flank of a missed mode."""
        if self._vain_climbs >= 2 or len(self._components) >= MAX_MODES:
            return
        fits = rough_fits(self._components, points)
        surprises = values - np.maximum(fits.max(axis=0), -1e300)
        is_high = values > self._floor(self.values.max(), 1.0)
        best = int(np.argmax(np.where(is_high, surprises, -np.inf)))
        if not (is_high[best] and surprises[best] > _SURPRISE):
            return
        calls, seen = self._search.calls, len(self._search.values)
        self._search.climb([(points[best], float(values[best]))])
        self.calls += self._search.calls - calls
        self.add(self._search.points[seen:], self._search.values[seen:])
        new = [mode for mode in self._search.modes if not any(mode is old for old in self._modes)]
        self._modes += new
        self._vain_climbs += not new
        if new:
            self._adopt([*self._components, *map(Component.laplace, new)])

    def _floor(self, top: float, share: float) -> float:
        """A log-density below which next to none of a mode's mass lies."""
        floor = top - self._dim / 2 - 3 * math.sqrt(self._dim / 2) - 4
        floor -= 4 * np.spacing(abs(top))  # so that the top is above it, however large
        if not self._drawn or share < 0.5:
            return floor
        # In a funnel, the top is far above where the mass is.
        _, values, log_ratios = map(np.concatenate, zip(*self._drawn, strict=True))
        if not np.isfinite(log_ratios).any():
            return floor
        order = np.argsort(values)
        below = np.cumsum(special.softmax(log_ratios[order]))
        return min(floor, float(values[order][np.searchsorted(below, 0.005)]) - 4)
