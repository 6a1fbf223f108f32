"""How `infer` scales with workers, on a likelihood that sleeps."""

import sys
import time

import numpy as np

import daslice

SECONDS, DIM = 0.2, 4


def log_likelihood(x: np.ndarray) -> float:
    time.sleep(SECONDS)
    return -np.sum((x[1:] - 0.3 * x[:-1] ** 2 - 1) ** 2) * 2 - 2 * (x[0] - 0.5) ** 2


def main() -> None:
    print(
        "| Workers | Calls | Seconds | Speed-up over calls × 0.2 s |\n| ---: | ---: | ---: | ---: |"
    )
    for workers in map(int, sys.argv[1:] or (8, 16, 32)):
        prior, began = daslice.Gaussian(np.zeros(DIM), 4), time.perf_counter()
        result = daslice.infer(log_likelihood, prior, workers=workers, seed=0, progress=False)
        seconds, calls = time.perf_counter() - began, result.attrs["total_exact_evals"]
        print(f"| {workers} | {calls:,} | {seconds:.1f} | {calls * SECONDS / seconds:.1f}× |")


if __name__ == "__main__":
    main()
