"""See the residuals of levels under Gaussian noise, through whatever guards their evaluation."""

from daslice.kernels.arrays import Array
from daslice.kernels.target.noise import GaussianNoise


class Tap:
    """The same level, which keeps the residuals of its last evaluation."""

    def __init__(self, noise: GaussianNoise) -> None:
        self._noise = noise
        self._last: tuple[bytes, Array] | None = None

    def __call__(self, x: Array) -> float:
        key = x.tobytes()  # the model may change x
        self._last = key, self._noise.residuals(x)
        return self._noise.log_likelihood_of(self._last[1])

    def residuals(self, x: Array) -> Array:
        """Free just after an evaluation at x, unless a guard answered that from its journal."""
        if self._last and self._last[0] == x.tobytes():
            return self._last[1]
        return self._noise.residuals(x.copy())
