"""A surrogate for a few tame modes: a transport map for each, with their sum as the fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.surrogates.surrogate import Examples, Regression, floor_below
from daslice.kernels.surrogates.transport_component import TransportComponent
from daslice.kernels.target.frame import Frame

_NEGLIGIBLE_SHARE = 1e-5
_OWN = -3.0  # the log-share of the fit above which a point trains a component


@dataclass(frozen=True)
class TransportMixture(Regression):
    """A `Regression` that is a weighted sum of one transport map for each mode."""

    prior: Frame | None
    components: list[TransportComponent]
    shares: Array
    states: list[Array]  # rough draws from each component

    description = "triangular transport maps"
    most_height = 25.0

    @classmethod
    def at_modes(
        cls,
        frames: Sequence[Frame],
        examples: Examples,
        prior: Frame | None,
        generator: np.random.Generator,
    ) -> "TransportMixture":
        """Laplace's approximation at each."""
        points, values = examples.all_points, examples.all_values
        nearest = [np.linalg.norm(frame.whiten(points), axis=1).argmin() for frame in frames]
        tops = np.where(np.isfinite(values[nearest]), values[nearest], values.max())
        return cls.of(
            list(map(TransportComponent.laplace, frames, tops.tolist())), prior, generator
        )

    @classmethod
    def of(
        cls,
        components: list[TransportComponent],
        prior: Frame | None,
        generator: np.random.Generator,
    ) -> "TransportMixture":
        """Each component's mass and states come from importance sampling."""
        states, log_masses, count = [], [], max(2048, 60 * len(components[0].frame.centre))
        for component in components:
            points = component.draw_envelope(count, generator)
            logs = np.fmax(np.subtract(*component.with_envelope(points)), -1e300)
            logs = np.minimum(logs, np.quantile(logs, 0.995))
            log_masses.append(special.logsumexp(logs))
            # Tempered where need be, lest they collapse onto a few points.
            ordered = np.sort(logs)
            logs = logs / max(1.0, (ordered[-1] - ordered[-count // 100]) / 2)
            states.append(generator.choice(points, count, p=special.softmax(logs)))
        return cls(prior, components, special.softmax(log_masses), states)

    @property
    def error(self) -> float:
        errors = [0.0 if c.support else (c.process or c).error for c in self.components]
        return float(self.shares @ np.minimum(errors, 0.5))

    def with_envelope(self, points: Array) -> tuple[Array, Array]:
        fits, envelopes = np.stack([c.with_envelope(points) for c in self.components], axis=1)
        envelopes += np.log(self.shares)[:, None]
        return np.logaddexp.reduce(fits), np.logaddexp.reduce(envelopes)

    def draw_envelope(self, count: int, generator: np.random.Generator) -> Array:
        counts = zip(self.components, generator.multinomial(count, self.shares), strict=True)
        return np.concatenate([one.draw_envelope(n, generator) for one, n in counts])

    def refitted(self, examples: Examples, generator: np.random.Generator) -> "TransportMixture":
        points, values, floor = examples.points, examples.values, examples.floor
        parts = self._rough_fits(points)
        envelopes = [one.with_envelope(points, refined=False)[1] for one in self.components]
        nearest, dim = np.argmax(envelopes, axis=0), points.shape[1]
        log_shares = np.nan_to_num(special.log_softmax(parts, axis=0), neginf=-np.inf)
        fitted = []
        for k, component in enumerate(self.components):
            own = (log_shares[k] > _OWN) & ((nearest == k) | (log_shares.max(axis=0) < -0.01))
            own_values = (values + log_shares[k])[own]
            if np.isfinite(own_values).sum() > dim:
                lowest = floor_below(own_values.max(), dim)
                lowest = min(lowest, floor) if self.shares[k] >= 0.5 else lowest
                its = examples._replace(points=points[own], values=own_values, floor=lowest)
                component = component.refitted(its, self.states[k], generator)
            fitted.append(component)
        new = self.of(fitted, self.prior, generator)
        kept = [
            component
            for component, share in zip(fitted, new.shares, strict=True)
            if share > _NEGLIGIBLE_SHARE or (component.fits < 3 and share > 0)
        ]
        if len(kept) < len(fitted):
            new = self.of(kept, self.prior, generator)
        return new

    def _rough_fits(self, points: Array) -> Array:
        """Without the Gaussian processes, a row a component."""
        return np.array([one.with_envelope(points, refined=False)[0] for one in self.components])
