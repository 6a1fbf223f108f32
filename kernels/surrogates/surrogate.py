"""What every surrogate offers, and the examples that it is fitted to."""

from typing import NamedTuple, Protocol, Self

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.mechanisms import SwitchedOff
from daslice.kernels.surrogates.density import Density, Values


class Examples(NamedTuple):
    """Exact evaluations of the log-posterior, the newest last."""

    points: Array  # without finite differences, which would flatter a held-out error
    values: Array
    all_points: Array  # with them
    all_values: Array
    floor: float  # next to none of the mass lies below it, so there a fit need only be low
    draws: Array  # those of the latest rounds
    log_weights: Array  # which make them draws from the posterior
    good_enough: float  # an error in the log-density that needs no further refinement
    without: SwitchedOff


class Surrogate(Protocol):
    """A stand-in for the log-posterior that can be improved by exact evaluations."""

    @property
    def description(self) -> str:
        """What it is, for the sentence in attrs["method"]."""

    def __call__(self, points: Array) -> Array:
        """Its log-density at each row."""

    def refitted(self, examples: Examples, generator: np.random.Generator) -> Self:
        """A new one that has learnt from these examples."""


class Regression(Density):
    """A surrogate that is fitted to the exact values, under an envelope that is easy to draw from.

    Rejection sampling under the envelope gives independent draws from it.
    """

    description: str
    most_height: float  # how far above its envelope it may go, which bounds the rejections
    extrapolates = False  # whether it may be right where neither its envelope nor its data reach
    ends_with_its_data = False  # whether it may cut off a ridge that it has followed so far

    @property
    def error(self) -> float:
        """Its typical error in the log-density, at examples that were left out."""
        raise NotImplementedError

    def with_envelope(self, points: Array) -> tuple[Array, Array]:
        """Its log-density, and the normalised log-density of the envelope."""
        raise NotImplementedError

    def draw_envelope(self, count: int, generator: np.random.Generator) -> Array:
        raise NotImplementedError

    def refitted(self, examples: Examples, generator: np.random.Generator) -> Self:
        raise NotImplementedError

    def outputs(self, points: Array) -> Array | None:
        """The solver's outputs as it predicts them, if it does."""
        return None

    def evaluate(self, points: Array) -> Values:
        return Values(self.with_envelope(points)[0])


def depth_of_bulk(dim: int) -> float:
    """How far below its top the log-density of a Gaussian has left all but 0.01% of the mass."""
    return dim / 2 + 3 * (dim / 2) ** 0.5 + 4


def floor_below(top: float, dim: int) -> float:
    """The bottom of the bulk. It is below the top, however large that is."""
    return float(top - depth_of_bulk(dim) - 4 * np.spacing(abs(top)))
