"""What every frozen sampler offers, and the exact test that corrects a cheap proposal."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.arrays import Array
from daslice.kernels.inference.check.evidence import Evidence
from daslice.kernels.surrogates.density import Density


class KeptChains(Protocol):
    """Exact chains under a kernel that no longer changes."""

    @property
    def method(self) -> str:
        """What was chosen, as the start of a sentence."""

    @property
    def count(self) -> int: ...

    @property
    def calls_a_step(self) -> float:
        """The exact evaluations of one chain."""

    def advance(self, steps: int, generator: np.random.Generator) -> Array:
        """The next states on (chain, step), each followed by its log-posterior. At most `steps`."""

    def evidence(self) -> Evidence:
        """The log of the integral of exp(log-likelihood + log_prior), with no exact evaluation."""

    def warnings(self) -> list[str]:
        """Reasons not to trust the chains that R-hat and n_eff would not show."""


class Trace(NamedTuple):
    points: Array  # on (chain, record, dim)
    values: Array
    calls: int  # of all chains


class Mover(Protocol):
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


def accepts(proposed: Array, present: Array | float, uniforms: Array) -> NDArray[Any]:
    """The Metropolis-Hastings test, on the logs of the numerator and the denominator.

    With log(exact / approximation) for both, it is the second stage of delayed acceptance (Christen
    and Fox 2005), for a proposal from a kernel that is reversible for the approximation.
    """
    with np.errstate(invalid="ignore"):
        return proposed - present >= np.log1p(-uniforms)
