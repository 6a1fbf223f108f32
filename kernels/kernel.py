"""A target, and a fixed Markov kernel for it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daslice.kernels.arrays import Array, as_number
from daslice.kernels.samplers.sampler import BaseMeasure, Sampler
from daslice.kernels.target.frame import Frame
from daslice.kernels.target.taps import Tap
from daslice.kernels.target.terms import LogDensity, Term
from daslice.kernels.target.warp import Warp

# (level, generator) -> a draw from the prior, restricted to where the log-likelihood exceeds level
LevelSet = Callable[[float, np.random.Generator], Array]


@dataclass(frozen=True)
class Target:
    """The posterior, prior · exp(levels[-1]). Earlier levels approximate it, coarsest first."""

    levels: tuple[LogDensity, ...]
    prior: Frame | None
    level_set: LevelSet | None = None  # of levels[0]
    taps: tuple[Tap, ...] = ()  # one beneath each level, where their outputs are to be corrected

    def probe(self, level: int, x: Array) -> float:
        """Evaluate at a point that no chain asked for, where a failure only gives -inf."""
        try:
            with np.errstate(all="ignore"):
                value = as_number(self.levels[level](x.copy()), "", lambda _: None)
        except Exception:
            return -np.inf
        return value if value < np.inf else -np.inf

    def log_prior(self, x: Array) -> Any:
        """At one point, or one a row, up to a constant."""
        return -0.5 * (self.prior.whiten(x) ** 2).sum(axis=-1) if self.prior else 0.0


@dataclass(frozen=True)
class Kernel:
    target: Target
    sampler: Sampler
    width: float
    frame: Frame | None = None  # fitted coordinates
    tail: float = 0.0  # degrees of freedom of the Student-t that was fitted with them
    corrections: dict[int, Term] = field(default_factory=dict)  # added to these levels
    subchain: int = 0
    random_length: bool = False
    doubling: bool = False  # burn-in only, like `along_axes`
    along_axes: bool = False
    lines_before_axes: int = 0
    # (state, candidate) -> whether a NaN, +inf or arithmetic error there counts as outside the
    # support. A learnt kernel tries points that no plain one would.
    forgives: Callable[[Array, Array], bool] | None = None
    warp: Warp | None = None  # `frame` and `corrections` are then in its coordinates

    @property
    def prior_is_reference(self) -> bool:
        gaussian = self.sampler.reference in (
            BaseMeasure.GAUSSIAN,
            BaseMeasure.GAUSSIAN_OR_LEBESGUE,
        )
        return gaussian and self.frame is None and self.target.prior is not None

    @property
    def student_reference(self) -> bool:
        return self.sampler.reference is BaseMeasure.GAUSSIAN and self.frame is not None

    def level_name(self, level: int) -> str:
        approximations = len(self.target.levels) - 1
        if level == approximations:
            return "the log-likelihood"
        return "the approximation" if approximations == 1 else f"approximation {level}"
