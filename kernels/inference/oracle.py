"""What the steps of `infer` may ask of the model and of the caller."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from daslice.kernels.arrays import Array
from daslice.kernels.target.frame import Frame

Item = TypeVar("Item")
Result = TypeVar("Result")


class OutOfCalls(Exception):
    """The exact evaluations that the user allows are used up."""


class Evaluations(NamedTuple):
    values: Array  # log-likelihoods; -inf outside the support, and where a failure is rejected
    residuals: Array | None  # under Gaussian noise: (outputs - data) / sd, a row a point


class Level(NamedTuple):
    """A user's approximation, called in this process at a point in the sampler's coordinates."""

    log_likelihood: Callable[[Array], float]  # -inf wherever it fails
    residuals: Callable[[Array], Array] | None  # under Gaussian noise; NaN wherever it fails


class Oracle(Protocol):
    """All randomness comes from seeds, so a run that is repeated asks for the same points."""

    dim: int
    prior: Frame | None  # Gaussian in the sampler's coordinates, or flat
    levels: Sequence[Level]  # coarsest first, without the exact one

    def evaluate(self, points: Array) -> Evaluations:
        """The exact level at each row, in parallel where there are workers."""

    def each(self, task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Run independent tasks that call `evaluate`, side by side where there are workers."""

    def exact_seconds(self) -> float:
        """The typical time of an exact evaluation so far. Use it inside `choose` only."""

    def choose(self, name: str, measure: Callable[[], Any]) -> Any:
        """A choice that rests on measured time, as JSON. A resumed run gets the stored one."""

    def announce(self, phase: str) -> None:
        """Say what is going on."""
