"""What `infer` is asked about: the likelihoods, the parameters and the quantities."""

import copy
import functools
import math
import threading
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from daslice.kernels.arrays import Array, as_number
from daslice.kernels.errors import InputError
from daslice.kernels.inference.standing import Standing, standing
from daslice.kernels.surrogates.density import Level
from daslice.kernels.target.failures import advise, is_domain_error, is_failure
from daslice.kernels.target.forward import ForwardModel, Solution
from daslice.kernels.target.noise import GaussianModel, GaussianNoise, UnknownNoise
from daslice.kernels.target.quantities import Columns, Quantity, check_quantity
from daslice.workflows.inference.likelihoods import (
    Answer,
    Returned,
    Solved,
    Subject,
    answer_of,
    call,
    for_each_point,
    outputs_along_points,
    split,
)
from daslice.workflows.inference.quantities import QuantityValues
from daslice.workflows.inference.space import Space
from daslice.workflows.results import outputs


@dataclass
class InferredModel:
    """The user's functions, and the forms that their calls have shown."""

    subject: Subject
    keys: Sequence[Any]  # of its levels, coarsest first; the last is exact
    space: Space
    quantity: Quantity
    rejects_failures: bool
    identity: Callable[[], Any]  # JSON that changes when the likelihoods do
    approx_identity: Callable[[], Any] = lambda: None  # and when the approximations do
    keeps_outputs: bool | Literal["unstored"] = False  # for each draw; a report needs no more
    is_vectorized: bool = False

    def __post_init__(self) -> None:
        if self.quantity is not None:
            check_quantity(self.quantity)
        self.derived: Columns | None = None  # once a call has returned some
        check_names = functools.partial(self._check_names, kind="quantity")
        self.quantities = QuantityValues(self.quantity, self.space, check_names)
        self.one_at_a_time = threading.RLock()  # the user's cheap functions need not be thread-safe
        levels, named = [self.subject.given_level(key) for key in self.keys], self.space.named
        for level in levels:
            if isinstance(level, ForwardModel):
                level.check(named.names if named else None)
                if self.is_vectorized and hasattr(level.forward, "outputs"):
                    raise InputError("a UM-Bridge model takes one point: leave vectorized out")
        self.forward = levels[-1] if isinstance(levels[-1], ForwardModel) else None
        # Under unknown noise, only the correction of a coarse solver needs them.
        is_used = isinstance(self.forward, GaussianNoise) or len(levels) > 1
        self.residual_count = _residual_count(self.forward) * is_used
        self.extras_form: Any = None  # JSON that says what they are, once a call has shown it
        self.extras_size = 0
        if self.keeps_outputs:
            if self.forward is None:
                raise InputError(
                    "outputs=True needs a likelihood that shows its outputs: build it with "
                    "daslice.gaussian_noise or daslice.forward_model"
                )
            outputs.check_names(named.names if named else ())
        self._check_names(self.quantity if isinstance(self.quantity, Mapping) else (), "quantity")

    @property
    def has_residuals(self) -> bool:
        return self.residual_count > 0

    @property
    def costly_elements(self) -> list[int]:
        """The elements of a row that are not nuisance parameters."""
        nuisance = self.forward.nuisance if self.forward else ()
        labels = self.space.labels
        return [k for k, label in enumerate(labels) if label.partition("[")[0] not in nuisance]

    def call(self, row: Array) -> Returned:
        return call(self.subject, self.keys[-1], self.space.argument(row))

    def outputs_of(self, solved: Solved) -> Array:
        assert self.forward and solved.layout
        with self.one_at_a_time:
            flat = solved.outputs
            if solved.argument is None:
                self.forward.adopt(solved.layout)
            else:
                solution = Solution(flat, solved.layout, solved.labels)
                flat = self.forward.accept(solution, solved.argument)
            self.extras_size = len(flat)
            self.extras_form = {"outputs": self.forward.layout}
        return flat

    def derived_of(self, answer: Answer) -> Array | None:
        """As a flat row. Outside the support they do not matter, and may be anything."""
        if not ((answer.derived or self.derived) and math.isfinite(answer.value)):
            return None
        with self.one_at_a_time:
            if self.derived is None:
                first = Columns(answer.derived, "derived value")
                if np.isnan(first.row(answer.derived)).all():  # which shows no shapes
                    return None
                self._begin_derived(first)
        assert self.derived
        if new := answer.derived.keys() - self.derived.shapes.keys():
            raise InputError(
                f"earlier calls lacked the derived value {min(map(str, new))!r}. Always return "
                "the same names, with NaN for no value. It first came"
            )
        return np.array(
            self.derived.row(dict.fromkeys(self.derived.shapes, math.nan) | answer.derived)
        )

    def adopt_extras(self, form: dict[str, Any]) -> None:
        """As a stored run has them, if they are of this model's kind."""
        layout = form.get("outputs")
        if self.forward and layout and self.forward.layout in (None, layout):
            self.forward.adopt(layout)
            parts = 2 if np.dtype(layout["dtype"]).kind == "c" else 1
            data = self.forward.data
            self.extras_size = parts * math.prod(layout["shape"]) if data is None else len(data)
            self.extras_form = form
        elif not self.forward and "derived" in form:
            self._begin_derived(Columns({name: np.zeros(shape) for name, shape in form["derived"]}))

    def answer_at(self, outputs: Array, row: Array, seconds: float) -> Answer:
        assert self.forward
        with self.one_at_a_time:
            answer = answer_of(self.forward.returned_at(outputs, self.space.argument(row)), seconds)
        return answer._replace(notes=[*answer.notes, *self.forward.doubts])

    def derived_at(self, rows: Array, outputs: Iterable[Array | None]) -> Array:
        """A forward model's follow from its outputs, by its cheap likelihood. NaN without any."""
        assert self.derived
        found = np.full((len(rows), sum(map(math.prod, self.derived.shapes.values()))), np.nan)
        for k, (row, own) in enumerate(zip(rows, outputs, strict=True)):
            if k and (row == rows[k - 1]).all():
                found[k] = found[k - 1]
            elif own is not None:
                derived = self.derived_of(self.answer_at(own, row, 0.0))
                found[k] = np.nan if derived is None else derived
        return found

    def standing(self, columns: Array) -> Standing:
        """A quantity that is not always finite has no n_eff, and counts as a constant."""
        is_finite = np.isfinite(columns).all(axis=(0, 1))
        judged = columns if is_finite.all() else np.where(is_finite, columns, 0.0)
        return standing(judged, self.space.varying)

    def cheap_levels(self, count_call: Callable[[], None]) -> list[Level]:
        self._count_call = count_call
        return [self._cheap_level(self.subject.given_level(key)) for key in self.keys[:-1]]

    def _begin_derived(self, columns: Columns) -> None:
        self._check_names(columns.shapes, "derived value")
        self.derived, shapes = columns, columns.shapes
        if self.forward is None:  # else they follow from the outputs
            self.extras_size = sum(map(math.prod, shapes.values()))
            self.extras_form = {"derived": [[name, list(shape)] for name, shape in shapes.items()]}

    def _check_names(self, names: Collection[str], kind: str) -> None:
        others = {"parameter": [*self.space.shapes, *self.space.fixed]}
        if kind == "quantity":
            others["derived value"] = list(self.derived.shapes if self.derived else ())
        else:
            others["quantity"] = list(self.quantities.shapes)
        for other, theirs in others.items():
            if taken := set(names).intersection(theirs):
                raise InputError(f"{min(taken)!r} names both a {other} and a {kind}")
        if self.keeps_outputs is True:
            outputs.check_names(names)

    def _for_one_point(self, function: Any) -> Any:
        if not isinstance(function, ForwardModel):
            return lambda p: for_each_point(function(self.space.batch([p])), 1)[0]
        one = copy.copy(function)
        one.forward = lambda p: outputs_along_points(function.forward(self.space.batch([p])), 1)[0]
        return one

    def _cheap_level(self, function: Any) -> Level:
        function = self._for_one_point(function) if self.is_vectorized else function

        def number(argument: Any) -> float:
            value = split(function(argument))[0]
            value = value if isinstance(value, float) else as_number(value, "an approximation")
            return value if value < math.inf else -math.inf

        log_likelihood = functools.partial(self._guarded, number, -math.inf)
        if not 0 < _residual_count(function) == self.residual_count:
            return Level(log_likelihood, None)
        missing = np.full(self.residual_count, np.nan)
        return Level(log_likelihood, functools.partial(self._guarded, function.residuals, missing))

    def _guarded(self, function: Callable[[Any], Any], failed: Any, u: Array) -> Any:
        named = self.space.named
        try:
            with self.one_at_a_time:
                self._count_call()
                return function(named.argument(u) if named else u.copy())
        except Exception as error:
            if is_failure(error) and (self.rejects_failures or is_domain_error(error)):
                return failed
            point = self.space.show(self.space.rows(u[None])[0])
            error.add_note(f"An approximation was evaluated at {point}")
            if is_failure(error):
                advise(error)
            raise


def _residual_count(likelihood: Any) -> int:
    if not isinstance(likelihood, GaussianModel):
        return 0
    return likelihood.size + isinstance(likelihood, UnknownNoise)
