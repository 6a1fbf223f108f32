"""The paper's logistic regression. Level h leaves out the share h of the rows."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from daslice.kernels.arrays import Array
from daslice.kernels.errors import InputError, option
from daslice.kernels.inputs import check_count
from daslice.kernels.target.gaussian import Gaussian
from daslice.kernels.target.quantities import Vectorised
from daslice.kernels.target.terms import CompiledFunction, LogDensity, linear_model
from daslice.study.problem import Problem
from daslice.study.problems import stand_in
from daslice.study.problems.logistic_compiled import sum_log_sigmoid

# What was read from a table. It is kept beside the problem, whose attributes identify a study.
WHAT_WAS_READ: WeakKeyDictionary[Problem, str] = WeakKeyDictionary()
_MOST_NAMED = 50


def build(
    data: str | None = None,
    label: str = stand_in.LABEL,
    positive: str | float | bool = stand_in.POSITIVE,
    features: Sequence[str] | str = stand_in.FEATURES,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    prior_sd: float = 0.1,
    shuffle_seed: int = 0,
    engine: str = "compiled",
    stand_in_rows: int = stand_in.ROWS,
) -> Problem:
    if not isinstance(prior_sd, int | float) or not 0 < prior_sd < math.inf:
        raise InputError(f"params.prior_sd must be positive, not {prior_sd!r}")
    check_count("params.shuffle_seed", shuffle_seed, 0)
    if not np.iterable(features) or (isinstance(features, str) and features != "all"):
        raise InputError(f'params.features must be a list of columns or "all", not {features!r}')
    if data is not None:
        from daslice.study.table.reader import read_table

        columns = None if features == "all" else features
        table = read_table(
            data,
            label=label,
            positive=positive,
            features=columns,
            encoding=encoding,
            decimal=decimal,
            sheet=sheet,
        )
        values, is_positive, source = table.features, table.positive, Path(data).name
    elif (label, positive, tuple(features)) == (
        stand_in.LABEL,
        stand_in.POSITIVE,
        stand_in.FEATURES,
    ):
        check_count("params.stand_in_rows", stand_in_rows, 10, 100 * stand_in.ROWS)
        values, is_positive = stand_in.generate(stand_in_rows)
        source = stand_in.source(len(values))
    else:
        raise InputError(
            f"params.label, positive and features describe a table: give it with {option('data')}"
        )

    order = np.random.default_rng(shuffle_seed).permutation(len(values))
    design, signs = design_matrix(values)[order], np.where(is_positive, 1.0, -1.0)[order]
    held_out, signed = design[0].copy(), signs[1:, None] * design[1:]
    problem = Problem(
        functools.partial(log_likelihood_at, signed, engine),
        posterior_mode(signed, prior_sd),
        Gaussian(0.0, prior_sd**2),
        Vectorised(lambda states: expit(states @ held_out)),
        source=source,
    )
    if data is not None:
        WHAT_WAS_READ[problem] = _describe(is_positive, f"{label} = {positive}", table.names)
    return problem


def _describe(is_positive: NDArray[np.bool_], positive: str, names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
    return (
        f"Read {len(is_positive):,} rows, {is_positive.sum():,} of them with {positive}, and "
        f"{len(names):,} feature{'s' * (len(names) > 1)}: {', '.join(names[:_MOST_NAMED])}{more}"
    )


def design_matrix(features: Array) -> Array:
    """An intercept, then the z-scored features."""
    scores = (features - features.mean(axis=0)) / features.std(axis=0)
    return np.column_stack([np.ones(len(scores)), scores])


def log_likelihood_at(signed: Array, engine: str, h: float) -> LogDensity:
    """The first (1 - h)·m rows, weighted up to all m. `signed` is each row times its label."""
    if not 0 <= h < 1:
        raise InputError(f"h is the share of rows left out, from 0 to below 1, not {h}")
    rows = signed[: max(1, round((1 - h) * len(signed)))]
    weight = len(signed) / len(rows)
    if engine == "numpy":
        return lambda x: -weight * float(np.logaddexp(0, -(rows @ x)).sum())
    return linear_model(rows, CompiledFunction(sum_log_sigmoid, np.array([weight])))


def posterior_mode(signed: Array, prior_sd: float) -> Array:
    """By Newton's method with step halving, which converges since the posterior is log-concave."""

    def cost(x: Array) -> float:
        return float(np.logaddexp(0, -(signed @ x)).sum() + x @ x / (2 * prior_sd**2))

    x = np.zeros(signed.shape[1])
    for _ in range(100):
        miss = expit(-(signed @ x))
        gradient = x / prior_sd**2 - miss @ signed
        hessian = (signed.T * (miss * (1 - miss))) @ signed + np.eye(len(x)) / prior_sd**2
        step = np.linalg.solve(hessian, gradient)
        if step @ gradient < 1e-9:
            break
        present = cost(x)
        while cost(x - step) > present:
            step /= 2
        x = x - step
    # Rounded, so that machines whose BLAS differ in the last bits start from the same point.
    return np.round(x, 6)
