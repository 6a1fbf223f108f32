"""Checks and hints for what users type."""

import difflib
import math
from numbers import Integral
from typing import Any

from daslice.kernels.errors import InputError


def check_count(name: str, value: Any, least: int, most: float = math.inf) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        bounds = f"at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number, {bounds}, not {value!r}")


def suggest(word: Any, choices: Any) -> str:
    close = difflib.get_close_matches(str(word).lower(), list(choices), n=1)
    return f"Did you mean {close[0]!r}?" if close else f"The choices are: {', '.join(choices)}."
