"""The law that is fitted to pooled states: a Student-t, perhaps after a map of each margin."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.evidence import log_prior
from daslice.kernels.learning.margins import Margins, fit_margins
from daslice.kernels.learning.shape import fit_shape
from daslice.kernels.target.frame import Frame


@dataclass(frozen=True)
class Reference:
    """Methods take one point, or points along the last axis."""

    frame: Frame  # of z
    tail: float
    margins: Margins | None = None  # x -> z

    def straighten(self, points: Array) -> tuple[Array, Any]:
        """z, and log |dx/dz|."""
        if self.margins is None:
            return points, 0.0
        z = self.margins.forward(points)
        return z, self.margins.log_jacobian(z)

    def whiten(self, points: Array) -> tuple[Array, Any]:
        """w, and log |dx/dw|."""
        z, log_jacobian = self.straighten(points)
        return self.frame.whiten(z), log_jacobian + self._log_volume

    def colour(self, w: Array) -> Array:
        z = self.frame.centre + self.frame.colour(w)
        return z if self.margins is None else self.margins.inverse(z)

    def log_density(self, points: Array) -> Any:
        """Normalised."""
        w, log_jacobian = self.whiten(points)
        squares = w.dot(w) if w.ndim == 1 else (w * w).sum(axis=-1)
        power = (self.tail + w.shape[-1]) / 2
        return self._log_peak - log_jacobian - power * np.log1p(squares / self.tail)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        w = generator.standard_normal((count, len(self.frame.centre)))
        return self.colour(w * np.sqrt(self.tail / generator.chisquare(self.tail, (count, 1))))

    @functools.cached_property
    def _log_volume(self) -> float:
        return self.frame.log_volume()

    @functools.cached_property
    def _log_peak(self) -> float:
        dim, tail = len(self.frame.centre), self.tail
        gammas = math.lgamma((tail + dim) / 2) - math.lgamma(tail / 2)
        return gammas - dim / 2 * math.log(tail * math.pi)


def fit_plain(states: Array, values: Array, guess: Frame, prior: Frame | None) -> Reference:
    """`guess` must not come from these states, or held-out ones would flatter it."""
    return Reference(*fit_shape(states, values - log_prior(prior, states), guess, prior))


def fit_with_margins(states: Array, values: Array, guess: Frame, plain: Reference) -> Reference:
    """`plain`, unless maps of the margins lead to a fit that is closer to the log-posterior."""
    margins = fit_margins(states)
    if margins is None:
        return plain
    z = margins.forward(states)
    scales = z.std(axis=0) / states.std(axis=0)
    factor = guess.factor * (scales if guess.factor.ndim == 1 else scales[:, None])
    guess = Frame(z.mean(axis=0), factor, guess.inverse / scales)
    mapped = Reference(*fit_shape(z, values + margins.log_jacobian(z), guess, None), margins)
    return min(plain, mapped, key=lambda fit: np.var(values - fit.log_density(states)))
