"""A user's choice of sampler and options, checked against the target."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal

from daslice.kernels.errors import InputError
from daslice.kernels.inputs import check_count, suggest
from daslice.kernels.kernel import Kernel, Target
from daslice.kernels.limits import check_dimension
from daslice.kernels.samplers import SAMPLERS
from daslice.kernels.samplers.sampler import BaseMeasure

MAX_SUBCHAIN = 10_000
MIN_ADAPTIVE_BURN_IN = 200


@dataclass(frozen=True)
class Method:
    sampler: str
    width: float = 1.0
    adapt: bool | Literal["shape", "correction"] = False
    subchain: int | None = None
    control_variates: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.sampler, str) or self.sampler not in SAMPLERS:
            raise InputError(f"unknown sampler {self.sampler!r}. {suggest(self.sampler, SAMPLERS)}")
        if not isinstance(self.width, Real) or not 0 < self.width < math.inf:
            raise InputError(f"width must be positive and finite, not {self.width!r}")
        if self.adapt not in (False, True, "shape", "correction"):
            raise InputError(
                f'adapt must be True, False, "shape" or "correction", not {self.adapt!r}'
            )
        if self.subchain is not None:
            check_count("subchain", self.subchain, 1, MAX_SUBCHAIN)
        if self.control_variates and (self.subchain or 0) < 2:
            raise InputError("control_variates uses the draws of subchains: set subchain >= 2")

    @property
    def learns_shape(self) -> bool:
        return self.adapt in (True, "shape")

    @property
    def learns_correction(self) -> bool:
        return self.adapt in (True, "correction")

    def kernel(self, target: Target) -> Kernel:
        """The kernel before any adaptation. Without an approximation there is no subchain."""
        subchain = (self.subchain or 0) if len(target.levels) > 1 else 0
        return Kernel(
            target,
            SAMPLERS[self.sampler],
            float(self.width),
            subchain=subchain,
            random_length=self.control_variates and subchain > 0,
        )

    def check(self, target: Target, dim: int, burn_in: int) -> None:
        """Refuse a target that this method cannot sample."""
        check_dimension(dim, "adapt" if self.adapt else None)
        reference = SAMPLERS[self.sampler].reference
        if reference is BaseMeasure.GAUSSIAN and target.prior is None and not self.learns_shape:
            raise InputError(
                "the elliptical sampler needs a Gaussian prior. Give prior=daslice.Gaussian(...), "
                'let adapt=True fit a reference, or choose the sampler "hit-and-run".'
            )
        if reference is BaseMeasure.POLAR and dim < 2:
            raise InputError(
                "the polar sampler needs at least two dimensions, and x0 has one dimension. "
                'Choose the sampler "hit-and-run".'
            )
        if reference is BaseMeasure.LEVEL_SETS and target.level_set is None:
            raise InputError(
                "the ideal sampler needs a problem that can draw from its own level sets: "
                "Problem(..., level_set_at=...), through daslice.run."
            )
        if reference is BaseMeasure.LEVEL_SETS and self.adapt:
            raise InputError("the ideal sampler has nothing to adapt: set adapt to false")
        is_pcn = reference is BaseMeasure.GAUSSIAN_OR_LEBESGUE and target.prior is not None
        if is_pcn and self.width > 1 and not self.learns_shape:
            raise InputError(
                "under a Gaussian prior, Metropolis is pCN, whose step is a fraction of the "
                f"prior's spread: width must be at most 1, not {self.width:g}"
            )
        if self.adapt and burn_in < MIN_ADAPTIVE_BURN_IN:
            raise InputError(
                f"adapt learns in burn-in: burn_in must be at least {MIN_ADAPTIVE_BURN_IN}, "
                f"not {burn_in}"
            )
