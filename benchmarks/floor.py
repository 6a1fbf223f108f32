"""The parts of a step, each timed alone: how far a chain is from the work that it cannot avoid."""

import numba
import numpy as np

from daslice.kernels.engine.fast_exp import exp2_fraction
from daslice.kernels.engine.jit import REORDER
from daslice.study.problem import Problem
from measuring import Run, row, seconds_a_call

_rows: list[tuple[str, str]] = []


@numba.njit(fastmath=REORDER, error_model="numpy")
def _exponentials(exponents: np.ndarray, repeats: int) -> float:
    total = 0.0
    for _ in range(repeats):
        for i in range(len(exponents)):
            numerator, denominator = exp2_fraction(exponents[i])
            total += numerator / denominator
    return total


def _exponential_seconds(count: int) -> float:
    exponents = np.linspace(-3, 3, 2048)  # stays in the first-level cache
    _exponentials(exponents, 1)
    return count * seconds_a_call(lambda: _exponentials(exponents, 200), 20) / (200 * 2048)


def _add(label: str, seconds: float) -> None:
    _rows.append((label, f"{1e6 * seconds:.1f}"))


def record_inverse(problem: Problem, plain: Run, delayed: Run) -> None:
    term, generator = problem.log_likelihood_at(2.0**-11), np.random.default_rng(0)
    block, out = generator.standard_normal((112, 100)), np.empty((112, term.size))
    normals = seconds_a_call(lambda: generator.standard_normal(block.shape), 50) / len(block)
    product = seconds_a_call(lambda: term.apply(block, out), 50) / len(block)
    exponentials = _exponential_seconds(term.size)
    _add("Inverse: 100 normal numbers", normals)
    _add("Inverse: the direction's image, a 100 × 1,024 product in a block", product)
    _add("Inverse: 2,048 exponentials", exponentials)
    for name, run in (("plain", plain), ("delayed", delayed)):
        count = run.evaluations / run.steps
        _add(
            f"Floor of a {name} step, with {count:.2f} exact evaluations",
            normals + product + count * exponentials,
        )
        _add(f"**A {name} step, measured**", run.step_time)


def record_logistic(signed: np.ndarray, evaluation_seconds: float) -> None:
    first, second = (np.ascontiguousarray(signed[:, k]) for k in (1, 2))
    _add(f"Logistic: {len(signed):,} exponentials", _exponential_seconds(len(signed)))
    _add("Logistic: reading two cached images", seconds_a_call(lambda: first @ second, 200))
    _add("**An evaluation inside a chain, measured**", evaluation_seconds)


def show() -> None:
    for cells in [("Part", "µs"), ("---", "---:"), *_rows]:
        row(*cells)
