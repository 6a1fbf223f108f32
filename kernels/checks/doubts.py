"""The sentences for what a chain notices, and how those of several chains are merged."""

import re
from collections.abc import Iterable

from daslice.kernels.arrays import Array, show

_NUMBERS = re.compile(r"\[.*?\]|-?inf\b|[-+]?\d[\d.,]*(e[-+]?\d+)?")


def walled_off(name: str, x: Array, cheap: float, exact: float) -> str:
    return (
        f"The result is biased: {name} jumps to {cheap:.4g} at x = {show(x)}, where the exact "
        f"log-likelihood is {exact:.4g}, and the chain cannot cross that jump. Where an "
        "approximation fails, let it return a rough value, or the exact one."
    )


def mode_left_behind(x: Array) -> str:
    return (
        f"A mode may be missing: burn-in visited x = {show(x)}, where the posterior is high, and "
        "the kept draws never return there. A learnt shape fits one mode: turn adapt off, or "
        "sample each mode on its own."
    )


def narrow_width(width: float, steps_out: float) -> str:
    return (
        f"Stepping-out costs {steps_out:,.0f} evaluations a step, where a fitting width costs "
        f"about 2. Raise width from {width:g} to about {width * steps_out / 2:.1g}, or let adapt "
        "learn the shape."
    )


ONE_CHAIN = (
    "One chain cannot be checked against another, and may sit in a local mode. "
    "Run several, from different starts if you can."
)


def kind_of(doubt: str) -> str:
    """Equal for sentences that differ only in their numbers."""
    return _NUMBERS.sub("", doubt)


def distinct(doubts: Iterable[str]) -> list[str]:
    """The first of each kind."""
    first: dict[str, str] = {}
    for doubt in doubts:
        first.setdefault(kind_of(doubt), doubt)
    return list(first.values())
