"""What the benchmarks share."""

import os
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, NamedTuple

import llvmlite.binding
import numpy as np

from daslice.kernels.diagnostics import estimate
from daslice.workflows.cluster.machine import cpu_model

DATA = os.environ.get("DASLICE_CITY_TYPES")
_VECTORS = {"avx512f": "AVX-512", "avx2": "AVX2", "neon": "NEON"}  # the widest first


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
    features = llvmlite.binding.get_host_cpu_features()
    vectors = [name for key, name in _VECTORS.items() if features.get(key)]
    print(f"{', '.join([cpu_model(), *vectors[:1]])}; Python {sys.version.split()[0]}, {versions}")
    print("Logistic data:", "City Types" if DATA else "the stand-in (set DASLICE_CITY_TYPES)")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table_head() -> None:
    row("Measure", "Measured", "Detail")
    row(*["---"] * 3)


def measured(measure: str, value: float, unit: str, detail: str) -> None:
    shown = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    row(measure, f"**{shown}{unit}**", detail)
