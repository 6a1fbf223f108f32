"""What the driver needs to know about a sampler."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from daslice.kernels.arrays import Array
from daslice.kernels.engine.plane import Plane


class BaseMeasure(Enum):
    """The measure that a transition leaves invariant when the likelihood is constant."""

    GAUSSIAN = auto()  # the prior, or the Student-t that `adapt` fits
    GAUSSIAN_OR_LEBESGUE = auto()  # the prior if there is one and nothing is fitted
    LEBESGUE = auto()
    POLAR = auto()  # |w|^(1-d) dw
    LEVEL_SETS = auto()  # the prior, through the problem's own level sets


@dataclass(frozen=True)
class Sampler:
    # Picks the next state (a, b), given the slices. Must be reversible inside a subchain.
    transition: Callable[[Plane], tuple[float, float]]
    reference: BaseMeasure
    # A better width, given the present one and consecutive states in whitened coordinates.
    retune: Callable[[float, Array], float] = lambda width, states: width
    may_stay: bool = False
