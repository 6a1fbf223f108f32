"""The table of evaluations that the search, the fit and the check all read and add to."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from daslice.kernels.arrays import Array
from daslice.kernels.inference.circles import Circles
from daslice.kernels.surrogates.density import Density, Likelihood, Values, log_prior
from daslice.kernels.surrogates.solver import Solver
from daslice.kernels.target.frame import Frame

_PENALTY_DEPTH = 30.0  # a plateau that is less far below the best may hold mass
_MOST_RECALLABLE = 20_000  # given points that are searched for stand-ins, which bounds the time
_LATEST = 2000  # evaluations that show whether the model rounds its values


class Batch(NamedTuple):
    """Evaluations, a row each."""

    points: Array
    log_likelihoods: Array
    is_difference: NDArray[np.bool_]  # whether it only served a finite difference
    is_spare: NDArray[np.bool_]  # whether it was given, and no round has used it yet

    def at(self, rows: Any) -> "Batch":
        return Batch(*(column[rows] for column in self))


@dataclass
class Evaluations(Density):
    """One level's log-posterior, which keeps each point that it is asked for, once and in order."""

    likelihood: Likelihood
    prior: Frame | None
    circles: Circles
    settled: Batch
    arrived: list[Batch] = field(default_factory=list)  # since `seen` was last asked for
    plateau: float | None = None  # a log-likelihood that much of the prior has

    @classmethod
    def empty(
        cls, likelihood: Likelihood, prior: Frame | None, circles: Circles, dim: int
    ) -> "Evaluations":
        none = np.empty(0, bool)
        return cls(likelihood, prior, circles, Batch(np.empty((0, dim)), np.empty(0), none, none))

    def log_likelihoods(
        self, points: Array, are_differences: bool = False, with_residuals: bool = False
    ) -> Values:
        found = self.likelihood.evaluate(points, with_residuals)
        self._add(points, found.values, are_differences, are_given=False)
        return found

    def evaluate(self, points: Array) -> Values:
        return Values(self.log_likelihoods(points).values + log_prior(self.prior, points))

    def give(self, points: Array, log_likelihoods: Array) -> None:
        """Add evaluations that were not asked for, such as those of another run."""
        self._add(points, log_likelihoods, are_differences=False, are_given=True)

    def each(self, task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        first = len(self.arrived)
        results = self.likelihood.each(task, items)
        if len(self.arrived) > first:  # in an order that the workers' speed does not affect
            new = _joined(self.arrived[first:])
            self.arrived[first:] = [new.at(np.lexsort([new.is_difference, *new.points.T]))]
        return results

    @property
    def solver(self) -> Solver | None:
        return self.likelihood.solver

    @property
    def seen(self) -> Batch:
        """All of them. Not to be asked for inside `each`."""
        if self.arrived:
            new, is_first = _joined(self.arrived), []
            for key in map(_key, new.points):
                is_first.append(key not in self._keys)
                self._keys.add(key)
            self.settled, self.arrived = _joined([self.settled, new.at(is_first)]), []
        return self.settled

    def __len__(self) -> int:
        return len(self.seen.points)

    def has(self, points: Array) -> NDArray[np.bool_]:
        keys = self._keys if len(self) else ()
        return np.array([_key(point) in keys for point in points], bool)

    @property
    def best_log_likelihood(self) -> float:
        return float(self.seen.log_likelihoods.max(initial=-math.inf))

    @property
    def penalty(self) -> float | None:
        """The plateau, if it is one very low number that the model returns where it means -inf."""
        if self.plateau is None or self.plateau >= self.best_log_likelihood - _PENALTY_DEPTH:
            return None
        return self.plateau

    def posterior(self, first: int = 0, with_differences: bool = False) -> tuple[Array, Array]:
        """The points worth fitting to, from row `first` on, and their log-posterior."""
        batch = self.seen.at(slice(first, None))
        if not with_differences:
            batch = batch.at(~batch.is_difference)
        values = walled(batch.log_likelihoods, self.penalty)
        return batch.points, values + log_prior(self.prior, batch.points)

    def log_likelihoods_above(self, lowest: float) -> Array:
        """As the model gave them, at the latest points of at least this log-posterior."""
        latest = self.seen.at(slice(-_LATEST, None))
        values = latest.log_likelihoods + log_prior(self.prior, latest.points)
        return latest.log_likelihoods[values >= lowest]

    def recall(self, wanted: Array, frame: Frame) -> tuple[NDArray[np.intp], Array, Array]:
        """Given evaluations that can stand in for wanted ones. Each does so only once.

        A stand-in is nearer to its wanted point, in `frame`, than any other wanted point is.
        Returns the indices of those wanted points, their stand-ins, and the log-posterior there.
        """
        seen = self.seen
        spare = np.flatnonzero(seen.is_spare)[-_MOST_RECALLABLE:]
        places, others = frame.whiten(wanted), frame.whiten(seen.points[spare])
        indices, rows = [], []
        for index in range(len(wanted) if len(spare) and len(wanted) > 1 else 0):
            spacing = np.partition(cdist(places[index, None], places)[0], 1)[1]
            distances = cdist(places[index, None], others)[0]
            distances[~seen.is_spare[spare]] = math.inf
            if distances.min() < spacing:
                indices.append(index)
                rows.append(spare[distances.argmin()])
                seen.is_spare[rows[-1]] = False
        found = seen.at(np.array(rows, np.intp))
        values = found.log_likelihoods + log_prior(self.prior, found.points)
        return np.array(indices, np.intp), found.points, values

    def cut(self, circles: Circles) -> None:
        """Move the circles' cuts, and every point with them."""
        points = circles.cut_open(self.circles.unrolled(self.seen.points))
        self.settled, self.circles = self.settled._replace(points=points), circles
        vars(self).pop("_keys", None)

    @cached_property
    def _keys(self) -> set[bytes]:
        return set(map(_key, self.settled.points))

    def _add(self, points: Array, values: Array, are_differences: bool, are_given: bool) -> None:
        marks = np.full(len(points), are_differences), np.full(len(points), are_given)
        self.arrived.append(Batch(np.array(points), np.array(values), *marks))


def walled(log_likelihoods: Array, penalty: float | None) -> Array:
    """With -inf in place of the penalty."""
    if penalty is None:
        return log_likelihoods
    is_penalty = np.abs(log_likelihoods - penalty) <= 1e-12 * abs(penalty)
    return np.where(is_penalty, -np.inf, log_likelihoods)


def _joined(batches: Sequence[Batch]) -> Batch:
    return Batch(*map(np.concatenate, zip(*batches, strict=True)))


def _key(point: Array) -> bytes:
    return point.tobytes()
