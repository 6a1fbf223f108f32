"""How the own time and the memory of `infer` grow with the number of a solver's outputs.

The model is a damped wave of five parameters, with an unknown noise level. Each run is a process of
its own.
"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import stats

import daslice

TRUTH = {"height": 2.0, "decay": 0.7, "frequency": 3.0, "phase": 0.5, "offset": 0.3}
PRIOR = {name: (value / 2, 2 * value) for name, value in TRUTH.items()}


def run(size: int) -> tuple[int, float, float]:
    """The solves, the CPU seconds outside them, and the peak memory in MB."""
    times, solving = np.linspace(0, 3, size), [0.0]

    def wave(p: dict[str, float]) -> np.ndarray:
        began = time.process_time()
        swing = np.exp(-p["decay"] * times) * np.cos(p["frequency"] * times + p["phase"])
        solving.append(time.process_time() - began)
        return p["offset"] + p["height"] * swing

    noise = 0.01 * size**0.5  # so that the posterior is as wide for every size
    data = wave(TRUTH) + noise * np.random.default_rng(0).standard_normal(size)
    likelihood = daslice.gaussian_noise(wave, data, lambda p: p["sd"], nuisance=["sd"])
    prior, began = PRIOR | {"sd": stats.loguniform(noise / 10, noise * 10)}, time.process_time()
    result = daslice.infer(likelihood, prior, seed=0, progress=False)
    assert "emulator" in result.attrs["method"]
    seconds = time.process_time() - began - sum(solving)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return result.attrs["total_exact_evals"], seconds, peak


def main() -> None:
    print("| Outputs | Solves | Own CPU, seconds | Peak MB |\n| ---: | ---: | ---: | ---: |")
    for size in (1_000, 10_000, 100_000):
        with ProcessPoolExecutor(1) as process:
            solves, seconds, peak = process.submit(run, size).result()
        print(f"| {size:,} | {solves:,} | {seconds:.0f} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    main()
