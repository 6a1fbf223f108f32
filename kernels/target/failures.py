"""Evaluations that fail: which ones may count as outside the support, and what that does."""

import math
import re
from collections import deque
from numbers import Real
from typing import Any

import numpy as np

from daslice.kernels.arrays import Array, Arrays, show
from daslice.kernels.errors import DasliceError, InputError, SamplingError, SweepError

ADVICE = 'To count such points as outside the support, set on_failure="reject".'
_EDGE_OF_BULK, _MARGIN = 0.999, 0.5  # a quantile of the draws' radii, and standard deviations
_MOST_DRAWS = 20_000
_MOST_POINTS, _MOST_NUMBERS = 1000, 50_000
_KINDS = ("exact", "approx")
_DOMAIN = re.compile("math domain error|expected a (positive|nonnegative)|must not contain infs")


class Crashed(SamplingError):
    """The model's process died in an evaluation."""

    from_outside = False  # by a signal that another process sends, so the point may be innocent


class TimedOut(SamplingError):
    """An evaluation outlasted the timeout, and its process was ended."""


class Incomplete(SamplingError):
    """A solve returned too few outputs or none, as when it ends early."""


class Unreachable(SamplingError):
    """The model's server is not there, which says nothing about the point."""


def check_failure_options(on_failure: object, timeout: Any) -> None:
    if on_failure not in ("raise", "reject"):
        raise InputError(f'on_failure must be "raise" or "reject", not {on_failure!r}')
    is_number = isinstance(timeout, Real) and not isinstance(timeout, bool)
    if timeout is not None and not (is_number and timeout > 0):
        raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}")


def is_failure(error: BaseException) -> bool:
    """Whether an evaluation's error may be the point's doing, and not the setup's."""
    of_the_setup = InputError | SweepError | Unreachable
    return isinstance(error, Exception | SystemExit) and not isinstance(error, of_the_setup)


def is_domain_error(error: BaseException, has_worked: bool = False) -> bool:
    """Whether an error is what other languages would give as NaN, and may pass far from the bulk.

    Any ValueError is, from a function that `has_worked` at another point. Until then it is more
    likely a slip, such as a wrong shape, which should not be paid for twice.
    """
    if isinstance(error, ArithmeticError | np.linalg.LinAlgError):
        return True
    is_users = isinstance(error, ValueError) and not isinstance(error, DasliceError)
    return is_users and (has_worked or _DOMAIN.search(str(error)) is not None)


def advise(error: BaseException) -> None:
    """Make a failure's message name the option that would have let the run go on."""
    if isinstance(error, SamplingError):
        error.args = (f"{error}\n{ADVICE}",)
    else:
        error.add_note(ADVICE)


def advise_if_evaluating(error: BaseException) -> None:
    """For an error from a chain, which notes the point on those that come from a level."""
    from_level = any("was evaluated at" in note for note in getattr(error, "__notes__", []))
    if from_level and is_failure(error):
        advise(error)


def bordering(failed: Array, draws: Array) -> Array | None:
    """The failed point nearest to the draws, if it lies among them or just beyond.

    Both have a point a row. Distances are in the metric of the draws' covariance, so for a curved
    posterior the rule errs toward a warning. A point of NaN is unknown, and counts as near.
    """
    if len(failed) == 0:
        return None
    draws = draws[:: -(-len(draws) // _MOST_DRAWS)]
    centre, scales = draws.mean(axis=0), draws.std(axis=0)
    if not scales.all():  # the failures may be why nothing moved
        return failed[-1]
    spread, points = (draws - centre) / scales, (failed - centre) / scales
    if len(draws) >= 10 * len(centre):
        factor = np.linalg.cholesky(spread.T @ spread / len(draws) + 1e-12 * np.eye(len(centre)))
        spread, points = (np.linalg.solve(factor, rows.T).T for rows in (spread, points))
    radii = np.nan_to_num(np.linalg.norm(points, axis=1), nan=0.0)
    edge = np.quantile(np.linalg.norm(spread, axis=1), _EDGE_OF_BULK) + _MARGIN
    return failed[radii.argmin()] if radii.min() <= edge else None


def doubt(count: int, point: Array, of_approximation: bool = False) -> str:
    """The warning for failures of which `point` borders the bulk."""
    where = (
        "they may border the posterior's bulk"
        if math.isnan(point[0])
        else f"they border the posterior's bulk, as at x = {show(point)}"
    )
    if of_approximation:
        return (
            f"{count:,} evaluations of an approximation failed, and {where}. The chain cannot go "
            "there, so it is biased unless the exact model fails there too."
        )
    return (
        f"{count:,} evaluations failed and were counted as outside the support, and {where}. "
        "The draws are of the posterior without those points."
    )


class Tally:
    """A chain's rejected evaluations: how many, and the latest points. It lives in snapshots."""

    def __init__(self, dim: int, snapshot: Arrays) -> None:
        self._unknown = np.full(dim, np.nan)
        most = max(1, min(_MOST_POINTS, _MOST_NUMBERS // dim))
        self.counts: list[int] = np.asarray(snapshot.get("failed_counts", [0, 0])).tolist()
        self.points = [deque(snapshot.get(f"failed_{kind}", []), most) for kind in _KINDS]

    def add(self, point: Array | None, of_approximation: bool) -> None:
        self.counts[of_approximation] += 1
        self.points[of_approximation].append(self._unknown if point is None else point)

    def snapshot(self) -> Arrays:
        if not any(self.counts):
            return {}
        points = {f"failed_{k}": np.array(p) for k, p in zip(_KINDS, self.points, strict=True)}
        return {"failed_counts": np.array(self.counts), **points}


def with_failures(costs: dict[str, Any], snapshot: Arrays, draws: Array) -> dict[str, Any]:
    """A chain's costs, with the count of its snapshot's failures and the doubts that they raise."""
    tally = Tally(draws.shape[1], snapshot)
    if not any(tally.counts):
        return costs
    doubts = [
        doubt(count, point, bool(kind))
        for kind, count in enumerate(tally.counts)
        if (point := bordering(np.array(tally.points[kind]), draws)) is not None
    ]
    return costs | {"failed_evals": sum(tally.counts), "doubts": costs.get("doubts", []) + doubts}
