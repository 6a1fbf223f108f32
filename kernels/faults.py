"""The messages for what can stop a chain. Each names the cause and the point."""

import math

from daslice.kernels.arrays import Array, show
from daslice.kernels.errors import SamplingError
from daslice.kernels.kernel import Kernel
from daslice.kernels.samplers.sampler import BaseMeasure


class CollapseError(SamplingError):
    """A slice has no point but the state."""


def check_start(kernel: Kernel, x: Array, log_densities: list[float]) -> None:
    """Refuse a start at which any group's log-density is -inf."""
    reference, *levels = log_densities
    if reference == -math.inf and kernel.sampler.reference is BaseMeasure.POLAR:
        raise SamplingError(
            f"the polar sampler cannot start at the origin, x0 = {show(x)}, "
            "which has no direction. Start anywhere else."
        )
    if -math.inf in (reference, levels[-1]):
        raise SamplingError(
            f"the start x0 = {show(x)} is outside the support: the log-density is -inf there"
        )
    if -math.inf in levels:
        raise narrow_approximation(kernel.level_name(levels.index(-math.inf)), x)


def narrow_approximation(name: str, x: Array) -> SamplingError:
    return SamplingError(
        f"{name} is -inf at x = {show(x)}, where the exact log-likelihood is finite. The chain "
        "could never go there and would be biased. An approximation's support must cover the "
        "posterior's."
    )


def not_a_number(kernel: Kernel, group: int, x: Array, value: float) -> SamplingError:
    name = kernel.level_name(group - 1) if group else "the log-prior"
    advice = (
        'It must be finite, or -inf outside the support. With on_failure="reject", a point where '
        "it fails counts as outside."
    )
    if 0 < group < len(kernel.target.levels):
        advice = (
            "It must be finite wherever the exact log-likelihood is: where it fails, let it return "
            'a rough value, or the exact one. on_failure="reject" suits only points at which both '
            "fail."
        )
    fault, masked = ("NaN", " (a masked value is NaN too)") if math.isnan(value) else ("+inf", "")
    return SamplingError(f"{name} is {fault} at x = {show(x)}{masked}. {advice}")


def collapsed(kernel: Kernel, x: Array) -> SamplingError:
    if kernel.sampler.reference is BaseMeasure.LEVEL_SETS:
        return SamplingError(
            f"no draw from the level set lay in the slice at x = {show(x)}. The level sets do not "
            "match the log-likelihood, or the approximation is far off there."
        )
    return CollapseError(
        f"the shrinkage collapsed onto x = {show(x)} without finding another point of the slice. "
        "The log-likelihood must give the same value for the same x, and the posterior must have "
        "volume around x: it cannot be a point, a surface, or narrower than rounding."
    )


def endless(kernel: Kernel, x: Array, reached: Array) -> SamplingError:
    cause = (
        f"Either that density is improper (give a prior), or width = {kernel.width:g} is far too "
        "small for it (raise it, or let adapt learn the shape)."
    )
    if kernel.frame is not None:  # the width is not the user's
        cause = (
            f"That density seems improper along x[{abs(reached - x).argmax()}]: give a prior, or "
            "leave out a parameter that the model ignores."
        )
    return SamplingError(
        f"stepping-out from x = {show(x)} finds no end of the slice of {kernel.level_name(0)}. "
        f"{cause}"
    )
