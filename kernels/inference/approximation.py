"""The learnt approximation, in a form that gives independent draws.

It is the fit, held between two multiples of a heavy-tailed cover. The lower bound makes it positive
everywhere, with tails that let a chain through. The upper one makes rejection from the cover exact.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.inference.component import Component
from daslice.kernels.inference.evidence import Evidence, log_mean, log_prior
from daslice.kernels.target.frame import Frame

_BLOCK = 1024
_PRIOR_SHARE = 0.02  # of the cover: it bounds the ratio of a bounded likelihood
_LEAST, _MOST = 0.1, 25.0  # times the cover


class Approximation:
    def __init__(
        self, components: Sequence[Component], prior: Frame | None, generator: np.random.Generator
    ) -> None:
        self.components, self._prior = list(components), prior
        self.states: list[Array] = []  # rough draws from each component's fit
        log_masses, tops = [], []
        count = max(2 * _BLOCK, 60 * len(components[0].frame.centre))
        for component in components:
            points = component.draw_cover(count, generator)
            logs = np.fmax(np.subtract(*component.log_densities(points)), -1e300)
            logs = np.minimum(logs, np.quantile(logs, 0.995))
            log_masses.append(special.logsumexp(logs) - math.log(count))
            tops.append(math.exp(logs.max() - log_masses[-1]))
            # Tempered where need be, lest they collapse onto a few points.
            ordered = np.sort(logs)
            logs = logs / max(1.0, (ordered[-1] - ordered[-count // 100]) / 2)
            self.states.append(generator.choice(points, count, p=special.softmax(logs)))
        self._log_mass = special.logsumexp(log_masses)
        self.shares = special.softmax(log_masses)
        self._most = min(1.3 * max(tops), _MOST)
        # A fit that errs is too light in places, and gets more of the cover's protection.
        errors = [0.0 if c.walls else (c.process or c).error for c in components]
        self._least = _LEAST + float(self.shares @ np.minimum(errors, 0.5))
        self._heights: list[Array] = []  # of every candidate, over the cover

    def log_density(self, points: Array) -> Array:
        """Up to the constant `log_integral`, which is near 0."""
        blocks = np.array_split(points, -(-len(points) // _BLOCK))
        return np.concatenate([np.add(*self._height_and_cover(block)) for block in blocks])

    def draw_block(self, generator: np.random.Generator) -> tuple[Array, Array]:
        """Some independent draws, and the log-density at each."""
        shares = np.append(self.shares * (1 - self._prior_share), self._prior_share)
        *counts, from_prior = generator.multinomial(_BLOCK, shares)
        parts = [c.draw_cover(n, generator) for c, n in zip(self.components, counts, strict=True)]
        if self._prior:
            normals = generator.standard_normal((from_prior, len(self._prior.centre)))
            parts.append(self._prior.centre + self._prior.colour(normals))
        points = generator.permutation(np.concatenate(parts))
        heights, covers = self._height_and_cover(points)
        self._heights.append(heights)
        kept = generator.random(_BLOCK) * self._most < np.exp(heights)
        return points[kept], (heights + covers)[kept]

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
        blocks = [self.draw_block(generator)]
        while sum(len(points) for points, _ in blocks) < count:
            blocks.append(self.draw_block(generator))
        points, values = map(np.concatenate, zip(*blocks, strict=True))
        return points[:count], values[:count]

    def log_integral(self) -> Evidence:
        """From the candidates so far."""
        return log_mean(np.concatenate(self._heights)[None])

    @property
    def _prior_share(self) -> float:
        return _PRIOR_SHARE if self._prior else 0.0

    def _height_and_cover(self, points: Array) -> tuple[Array, Array]:
        fits, covers = np.array([c.log_densities(points) for c in self.components]).swapaxes(0, 1)
        cover = np.logaddexp.reduce(covers + np.log(self.shares)[:, None])
        if self._prior:
            prior = log_prior(self._prior, points) + math.log(_PRIOR_SHARE)
            cover = np.logaddexp(cover + math.log(1 - _PRIOR_SHARE), prior)
        height = np.logaddexp.reduce(fits) - self._log_mass - cover
        height = np.fmin(np.fmax(height, math.log(self._least)), math.log(self._most))
        # A draw that overflowed is no point at all.
        return np.where(np.isfinite(cover), height, -np.inf), cover
