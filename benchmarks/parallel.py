"""How `infer` scales with workers, on a likelihood that sleeps."""

import sys
import time
from typing import Any

import numpy as np

import daslice

SECONDS, DIM = 0.2, 4


def log_likelihood(x: np.ndarray) -> float:
    time.sleep(SECONDS)
    return -np.sum((x[1:] - 0.3 * x[:-1] ** 2 - 1) ** 2) * 2 - 2 * (x[0] - 0.5) ** 2


def outputs(x: np.ndarray) -> np.ndarray:
    time.sleep(SECONDS)
    return np.append(x[1:] - 0.3 * x[:-1] ** 2 - 1, x[0] - 0.5)


RUNS: dict[str, tuple[Any, dict[str, Any]]] = {
    "Exact chains": (log_likelihood, {}),
    "`tolerance=0.05`": (log_likelihood, {"tolerance": 0.05}),
    "The same, with outputs": (
        daslice.gaussian_noise(outputs, np.zeros(DIM), 0.5),
        {"tolerance": 0.05},
    ),
}


def main() -> None:
    print("| Run | Workers | Calls | Seconds | Speed-up over calls × 0.2 s |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for workers in map(int, sys.argv[1:] or (8, 16, 32)):
        for name, (likelihood, options) in RUNS.items():
            prior, began = daslice.Gaussian(np.zeros(DIM), 4), time.perf_counter()
            result = daslice.infer(
                likelihood, prior, workers=workers, seed=0, progress=False, **options
            )
            seconds, calls = time.perf_counter() - began, result.attrs["total_exact_evals"]
            gain = calls * SECONDS / seconds
            print(f"| {name} | {workers} | {calls:,} | {seconds:.1f} | {gain:.1f}× |")


if __name__ == "__main__":
    main()
