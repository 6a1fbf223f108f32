"""What the moves inside a subchain have in common."""

from typing import NamedTuple, Protocol

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.surrogates.density import Density


class Trace(NamedTuple):
    """The recorded states of some chains."""

    points: Array  # on (chain, record, dim)
    values: Array
    calls: int  # of all chains


class Move(Protocol):
    """A Markov step that leaves a density invariant."""

    @property
    def name(self) -> str: ...

    def move(
        self,
        density: Density,
        points: Array,
        values: Array,
        records: int,
        steps: int,
        generator: np.random.Generator,
    ) -> Trace:
        """Move a chain from each point, with `steps` steps before each record."""
