"""What the benchmarks share."""

import os
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

from daslice.kernels.diagnostics import estimate
from daslice.workflows.cluster.machine import cpu_model

DATA = os.environ.get("DASLICE_CITY_TYPES")


class Run(NamedTuple):
    """One sampler's kept draws."""

    seconds: float
    steps: int
    n_eff: float
    setup_seconds: float = 0.0  # warm-up, without compilation where that can be told apart
    evaluations: int = 0
    n_eff_error: float = 0.0  # one standard error, relative

    @property
    def step_time(self) -> float:
        return self.seconds / self.steps

    @property
    def rate(self) -> float:
        return self.n_eff / self.seconds

    @property
    def rate_with_setup(self) -> float:
        return self.n_eff / (self.seconds + self.setup_seconds)


def smallest_n_eff(draws: np.ndarray) -> float:
    """Of draws with the shape (chain, draw, dim)."""
    return min(estimate(draws[:, :, k]).n_eff for k in range(draws.shape[2]))


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def seconds_a_call(function: Callable[[], Any], calls: int) -> float:
    return min(timed(lambda: [function() for _ in range(calls)])[0] for _ in range(7)) / calls


def heading(*packages: str) -> None:
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", *packages))
    print(f"{cpu_model()}; Python {sys.version.split()[0]}, {versions}")
    print("Logistic data:", "City Types" if DATA else "the stand-in (set DASLICE_CITY_TYPES)")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def verdict(measure: str, value: float, target: str, detail: str) -> None:
    """`target` is like "≥ 5×" or "≤ 600 MB"."""
    sign, rest = target.split(" ", 1)
    unit = rest.lstrip("0123456789.")
    bound = float(rest.removesuffix(unit))
    met = value >= bound if sign == "≥" else value <= bound
    shown = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    row(measure, target, f"**{shown}{unit}**{'' if met else ', missed'}", detail)
