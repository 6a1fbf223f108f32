"""What every frozen sampler offers, and the exact test that corrects a cheap proposal."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.arrays import Array
from daslice.kernels.inference.evidence import Evidence


class KeptChains(Protocol):
    """Exact chains under a kernel that no longer changes."""

    method: str  # what was chosen, in a sentence

    def advance(self, steps: int) -> Array:
        """The next states, on (chain, step, dim). After an exception, all is as it was before."""

    def evidence(self) -> Evidence:
        """The log of the integral of exp(log-likelihood + log_prior), with no exact evaluation."""

    def doubts(self) -> list[str]:
        """Reasons not to trust the chains that R-hat and n_eff would not show."""


def accepts(proposed: Array, present: Array, uniforms: Array) -> NDArray[Any]:
    """Delayed acceptance's second stage. Both arguments are log(exact / approximation).

    The proposal must come from a kernel that is reversible for the approximation.
    """
    with np.errstate(invalid="ignore"):
        return proposed - present >= np.log1p(-uniforms)
