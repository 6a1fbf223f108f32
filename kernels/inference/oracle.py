"""What the method may ask of the model and of the caller."""

from collections.abc import Sequence
from typing import Protocol

from daslice.kernels.arrays import Array
from daslice.kernels.surrogates.density import Level, Likelihood
from daslice.kernels.target.frame import Frame


class OutOfCalls(Exception):
    """The exact evaluations that the user allows are used up."""


class Oracle(Likelihood, Protocol):
    """The exact level, which charges for each point only once, and the facts about the run."""

    dim: int
    prior: Frame | None  # Gaussian in the sampler's coordinates, or flat
    levels: Sequence[Level]  # the approximations, coarsest first
    circles: list[int]  # the coordinates that are circles, cut open
    budget: float  # the exact evaluations that the whole run may make

    @property
    def calls(self) -> int:
        """The exact evaluations that it has made."""

    @property
    def calls_left(self) -> float: ...

    def parameters(self, points: Array) -> Array:
        """The user's own, a row for each point."""

    def cut_circles(self, cuts: Array) -> None:
        """From now on, each circle is cut so many turns from its start."""

    def exact_seconds(self) -> float:
        """The typical time of an exact evaluation so far."""
