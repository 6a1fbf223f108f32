"""One call of a user's function. This is all that the model's own process runs for `infer`."""

import copy
import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from daslice.kernels.arrays import Array, as_number
from daslice.kernels.errors import InputError
from daslice.kernels.target.failures import Incomplete
from daslice.kernels.target.forward import ForwardModel, OutputForm, Solution
from daslice.kernels.target.labels import Labels


class Subject(Protocol):
    """The model as it travels to the process that calls it."""

    def given_level(self, key: Any) -> Callable[[Any], Any]:
        """A log-likelihood as the user wrote it."""


@dataclass(frozen=True)
class Likelihoods:
    """A `Subject` made of the functions that were passed to `infer`."""

    by_key: Mapping[Hashable, Callable[[Any], Any]]

    def given_level(self, key: Any) -> Callable[[Any], Any]:
        return self.by_key[key]


class Answer(NamedTuple):
    """What one call of a plain log-likelihood has given."""

    value: float
    seconds: float
    notes: list[str]
    derived: dict[str, Any]


class Solved(NamedTuple):
    """What one call of a solver has given. Its likelihood is cheap, and left to the driver."""

    outputs: Array
    seconds: float
    layout: OutputForm | None
    labels: Labels | None = None
    argument: Any = None  # of a new solve. Stored outputs have none, and are in order already.


Returned = Answer | Solved


def call(subject: Subject, key: Any, argument: Any) -> Returned:
    function, began = subject.given_level(key), time.perf_counter()
    if isinstance(function, ForwardModel):
        return _solved(function.solution(argument), time.perf_counter() - began, argument)
    return answer_of(function(argument), time.perf_counter() - began)


def call_vectorized(subject: Subject, key: Any, batch: Any, count: int) -> list[Returned]:
    """`batch` holds `count` points."""
    function, began = subject.given_level(key), time.perf_counter()
    if not isinstance(function, ForwardModel):
        each = for_each_point(function(batch), count)
        return [answer_of(one, (time.perf_counter() - began) / count) for one in each]
    points = [_point(batch, index) for index in range(count)]
    if function.nuisance:
        batch = {name: batch[name] for name in batch if name not in function.nuisance}
    outputs = outputs_along_points(function.forward(batch), count)
    seconds, one = (time.perf_counter() - began) / count, copy.copy(function)
    one.forward, one.nuisance = outputs.__getitem__, ()  # so that it checks and flattens
    return [_solved(one.solution(index), seconds, p) for index, p in enumerate(points)]


def _solved(solution: Solution, seconds: float, argument: Any) -> Solved:
    return Solved(solution.outputs, seconds, solution.layout, solution.labels, argument)


def _point(batch: Any, index: int) -> Any:
    """Fixed parameters are single numbers in a batch too."""
    if not isinstance(batch, Mapping):
        return batch[index].copy()
    return {name: one[index].copy() if np.ndim(one) else one for name, one in batch.items()}


def answer_of(returned: Any, seconds: float) -> Answer:
    notes: list[str] = []
    value, derived = split(returned)
    return Answer(as_number(value, "the log-likelihood", notes.append), seconds, notes, derived)


def split(returned: Any) -> tuple[Any, dict[str, Any]]:
    """A log-likelihood, and the derived values that came with it."""
    if not (isinstance(returned, tuple) and len(returned) > 1):
        return returned, {}
    if len(returned) > 2 or not isinstance(returned[1], Mapping):
        raise InputError(
            "the log-likelihood must return a number, or a number and one dict that names each "
            f'derived quantity, as in `return value, {{"name": blob}}`, not {returned!r:.80}'
        )
    return returned[0], dict(returned[1])


def for_each_point(returned: Any, count: int) -> list[tuple[Any, dict[str, Any]]]:
    """What a vectorized log-likelihood returned, as if it had been called for each point."""
    values, derived = split(returned)
    values = along_points(values, count, "the log-likelihood")
    derived = {n: along_points(v, count, f"the derived value {n!r}") for n, v in derived.items()}
    return [(values[k], {name: own[k] for name, own in derived.items()}) for k in range(count)]


def outputs_along_points(outputs: Any, count: int) -> Sequence[Any]:
    """What a vectorized solver returned, for each point and with its labels."""
    if outputs is None:
        raise Incomplete("forward must return its outputs, but returned None")
    if isinstance(outputs, Mapping):
        parts = {key: outputs_along_points(outputs[key], count) for key in outputs}
        kind: type = type(outputs) if hasattr(outputs, "data_vars") else dict
        return [kind({key: part[k] for key, part in parts.items()}) for k in range(count)]
    plain = along_points(outputs, count, "forward")
    if hasattr(outputs, "iloc"):
        return [outputs.iloc[k] for k in range(count)]
    if hasattr(outputs, "coords"):
        return [outputs[k] for k in range(count)]
    return plain


def along_points(values: Any, count: int, name: str) -> Sequence[Any]:
    values = values if isinstance(values, list | np.ndarray) else np.asanyarray(values)
    shape = (len(values),) if isinstance(values, list) else values.shape
    if shape[:1] != (count,):
        raise InputError(
            f"with vectorized=True, {name} must have one entry for each point along its first "
            f"axis. For {count:,} point{'s' * (count > 1)}, it has the shape {shape}"
        )
    return values
