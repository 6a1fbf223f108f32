"""A log-likelihood in two parts: a costly forward model, and a cheap function of its outputs."""

import copy
import functools
import math
import warnings
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.arrays import Array
from daslice.kernels.errors import DasliceWarning, InputError
from daslice.kernels.inputs import suggest
from daslice.kernels.target.failures import Incomplete
from daslice.kernels.target.labels import Labels, has_labels, joined, labels_of
from daslice.kernels.target.matching import Matching
from daslice.kernels.target.numbers import OUTPUTS, output_numbers
from daslice.kernels.target.reading import Reading, value_of


def forward_model(
    forward: Callable[[Any], Any],
    log_likelihood: Callable[[Any, Any], Any],
    *,
    nuisance: Iterable[str] = (),
) -> "ForwardModel":
    """The log-likelihood p -> log_likelihood(forward(p), p), with the outputs in daslice's sight.

    `forward` is the costly solver, and returns an array, a pandas or xarray object, or a dict of
    these, always of the same shape. `log_likelihood` is cheap, and gets the outputs in that form.
    `nuisance` names the parameters that only it needs, such as a noise level: `forward` does not
    get them.
    """
    return CustomLikelihood(forward, log_likelihood, nuisance)


class OutputForm(TypedDict):
    """The form in which the user has the outputs, as JSON."""

    shape: list[int]
    dtype: str


class Solution(NamedTuple):
    """One solve's outputs as a flat row, and the form that they had."""

    outputs: Array
    layout: OutputForm
    labels: Labels | None = None


class ForwardModel:
    """Outputs are flat here: real and imaginary parts in turn, without those of masked data."""

    # Stored fingerprints cover an instance's dict and its metaclass. So it holds only what differs
    # from these, and this is no ABC.
    nuisance: tuple[str, ...] = ()
    _seen: NDArray[np.intp] | None = None  # the flat indices of the data that are not masked

    def __init__(self, forward: Any, nuisance: Any) -> None:
        if not callable(forward):
            raise InputError(f"forward must be a function of x, not {type(forward).__name__}")
        self.forward = forward
        self._has_outputs = callable(getattr(forward, "outputs", None))
        is_listed = isinstance(nuisance, Iterable) and not isinstance(nuisance, str)
        names = tuple(nuisance) if is_listed else (nuisance,)
        if not all(isinstance(name, str) for name in names):
            raise InputError(f"nuisance must list parameters by name, not {nuisance!r}")
        if names:
            self.nuisance = tuple(dict.fromkeys(names))

    @property
    def external(self) -> bool:
        return bool(getattr(self.forward, "external", False))

    @property
    @abstractmethod
    def layout(self) -> OutputForm | None:
        """None until a solve, or `adopt`, has shown it."""

    @property
    def data(self) -> Array | None:
        """The measurements, flat like the outputs, where they are known."""
        return None

    @property
    def doubts(self) -> list[str]:
        return []

    def __call__(self, p: Any) -> Any:
        return self.returned_at(self.solve(p), p)

    def check(self, parameter_names: Collection[str] | None) -> None:
        """Refuse a prior that does not go with `nuisance`. None stands for one without names."""
        if not self.nuisance:
            return
        if parameter_names is None:
            raise InputError(
                f"nuisance names {self.nuisance[0]!r}, so the prior must be a dict of named priors"
            )
        for name in self.nuisance:
            if name not in parameter_names:
                hint = suggest(name, parameter_names)
                raise InputError(f"nuisance has {name!r}, the prior not. {hint}")
        if len(self.nuisance) == len(parameter_names):
            raise InputError("nuisance names every parameter, which leaves forward none")

    def adopt(self, layout: OutputForm) -> None:
        """Take the layout that a solve showed, in any process. It must agree with earlier ones."""
        if (known := self.layout) is not None and _described(known) != _described(layout):
            are_fewer = math.prod(layout["shape"]) < math.prod(known["shape"])
            raise (Incomplete if are_fewer else InputError)(
                f"{OUTPUTS} must keep one shape, but were {_described(known)} in one call, "
                f"and {_described(layout)} in another"
            )

    def solution(self, p: Any) -> Solution:
        """A solve in any process, which is not yet held against earlier ones."""
        outputs = self.solve(p)
        assert self.layout
        return Solution(outputs, self.layout)

    def accept(self, solution: Solution, p: Any) -> Array:
        """Its outputs, in the order of this process's earlier ones."""
        self.adopt(solution.layout)
        return solution.outputs

    @abstractmethod
    def solve(self, p: Any) -> Array:
        """The costly call. It leaves p as it is, and the array is the caller's own."""

    @abstractmethod
    def log_likelihood_at(self, outputs: Array, p: Any) -> float: ...

    def returned_at(self, outputs: Array, p: Any) -> Any:
        """The log-likelihood as the user's function gave it, with anything that came with it."""
        return self.log_likelihood_at(outputs, p)

    def log_likelihoods(self, outputs: Array, arguments: Iterable[Any]) -> Array:
        """For outputs in rows, and a p for each."""
        pairs = zip(outputs, arguments, strict=True)
        return np.array([self.log_likelihood_at(row, p) for row, p in pairs], dtype=np.float64)

    def noise(self, p: Any) -> Array | None:
        """Each output's sd, if the noise is Gaussian."""
        return None

    def whitened(self, outputs: Array, p: Any) -> Array | None:
        """The residuals that are standard normal, if the noise is Gaussian. One row, or many."""
        return None

    def explain(self, outputs: Array) -> str | None:
        """Which output is NaN, by the user's index."""
        if not np.isnan(outputs).any():
            return None
        missing = np.isnan(self.shaped(outputs, gap=0.0))
        index = ", ".join(map(str, np.argwhere(np.atleast_1d(missing))[0]))
        others = int(missing.sum()) - 1
        more = f", and at {others:,} more of its {missing.size:,} outputs" if others else ""
        return f"forward returned NaN at index [{index}]{more}"

    def shaped(self, outputs: Array, gap: float = math.nan) -> NDArray[Any]:
        """The last axis in the user's shape, with `gap` where data are masked. It may be a view."""
        if (layout := self.layout) is None:
            raise RuntimeError("the outputs' layout is unknown before a solve, or `adopt`")
        values: NDArray[Any] = np.ascontiguousarray(outputs, dtype=np.float64)
        if _is_complex(layout):
            values = values.view(np.complex128)
        if self._seen is not None:
            filler = complex(gap, gap) if _is_complex(layout) else gap
            whole = np.full((*values.shape[:-1], math.prod(layout["shape"])), filler)
            whole[..., self._seen] = values
            values = whole
        return values.reshape((*values.shape[:-1], *layout["shape"]))

    def _forward(self, p: Any) -> Any:
        """The outputs as the user's function returns them."""
        function = self.forward.outputs if self._has_outputs else self.forward
        if not self.nuisance:
            return function(p)
        self.check(p if isinstance(p, Mapping) else None)
        try:
            return function({name: p[name] for name in p if name not in self.nuisance})
        except KeyError as error:
            if error.args and error.args[0] in self.nuisance:
                error.add_note(f"forward does not get {error.args[0]!r}, since nuisance names it.")
            raise


class CustomLikelihood(ForwardModel):
    _layout: OutputForm | None = None
    _labels: Labels | None = None

    def __init__(self, forward: Any, log_likelihood: Any, nuisance: Any) -> None:
        super().__init__(forward, nuisance)
        if not callable(log_likelihood):
            kind = type(log_likelihood).__name__
            raise InputError(f"log_likelihood must be a function of (outputs, p), not {kind}")
        self._log_likelihood = log_likelihood

    def __getstate__(self) -> dict[str, Any]:
        # A fingerprint must not depend on whether the model has been called.
        learnt = ("_layout", "_labels", "_reading")
        return {name: value for name, value in vars(self).items() if name not in learnt}

    def __call__(self, p: Any) -> Any:
        count = len(self.doubts)
        returned = self.returned_at(self.accept(self.solution(p), p), p)
        for text in self.doubts[count:]:
            warnings.warn(text, DasliceWarning, stacklevel=2)
        return returned

    @functools.cached_property
    def _reading(self) -> Reading:
        return Reading()

    @property
    def doubts(self) -> list[str]:
        return self._reading.doubts

    @property
    def layout(self) -> OutputForm | None:
        return self._layout

    def adopt(self, layout: OutputForm) -> None:
        super().adopt(layout)
        self._layout = self._layout or layout

    def solve(self, p: Any) -> Array:
        solution = self.solution(p)
        if solution.labels is not None:
            return self.accept(solution, p)
        self.adopt(solution.layout)
        return solution.outputs

    def solution(self, p: Any) -> Solution:
        returned = _in_order(self._forward(copied(p)))
        values = joined(returned, OUTPUTS, functools.partial(output_numbers, may_be_complex=True))
        is_numeric = isinstance(returned, np.ndarray) and returned.dtype.kind in "biufc"
        dtype = returned.dtype if is_numeric else values.dtype
        layout = OutputForm(shape=list(values.shape), dtype=dtype.str)
        labels = labels_of(returned) if has_labels(returned) else None
        return Solution(values.flatten().view(np.float64), layout, labels)

    def accept(self, solution: Solution, p: Any) -> Array:
        outputs, layout, labels = solution
        if self._layout is None:
            # The first solve may have ended early. It sets the shape only if it can be used.
            self._evaluate(_as_returned(solution), labels, copied(p))
        elif labels and self._labels and self._must_be_matched(solution, p):
            matching = Matching(OUTPUTS, "those of earlier solves", _is_complex(layout))
            values = matching.arranged(labels.attach(_as_returned(solution)), self._labels)
            outputs = values.view(np.float64)
            layout = OutputForm(shape=self._layout["shape"], dtype=layout["dtype"])
        self.adopt(layout)
        self._labels = self._labels or labels
        return outputs

    def returned_at(self, outputs: Array, p: Any) -> Any:
        values = self.shaped(outputs).copy()
        assert self._layout is not None
        return self._evaluate(_narrowed(values, self._layout), self._labels, p)

    def log_likelihood_at(self, outputs: Array, p: Any) -> float:
        return value_of(self.returned_at(outputs, p))

    def _evaluate(self, values: NDArray[Any], labels: Labels | None, p: Any) -> Any:
        if labels is None:
            return self._log_likelihood(values[()], p)
        return self._reading.call(self._at(p), values, labels)

    def _at(self, p: Any) -> Callable[[Any], Any]:
        return lambda outputs: self._log_likelihood(outputs, copied(p))

    def _must_be_matched(self, solution: Solution, p: Any) -> bool:
        """Whether the labels have changed, for a function that reads them."""
        reading, labels = self._reading, solution.labels
        assert labels and self._labels
        if labels.size != self._labels.size or labels.equals(self._labels):
            return False
        if reading.by is None:
            returned = reading.compare(self._at(p), _as_returned(solution), labels)
            if reading.by is None and math.isfinite(value_of(returned)):  # it does not mind
                reading.by = "position"
        return reading.by == "label"


def _in_order(returned: Any) -> Any:
    """A dict by its sorted keys, since their order may differ from one process to the next."""
    if not isinstance(returned, Mapping):
        return returned
    keys = sorted(returned, key=str)
    if hasattr(returned, "data_vars"):
        return returned[keys]
    return {key: _in_order(returned[key]) for key in keys}


def _as_returned(solution: Solution) -> NDArray[Any]:
    layout = solution.layout
    values = solution.outputs.view(np.complex128 if _is_complex(layout) else np.float64)
    return _narrowed(values.reshape(layout["shape"]).copy(), layout)


def _narrowed(values: NDArray[Any], layout: OutputForm) -> NDArray[Any]:
    if values.dtype == layout["dtype"]:
        return values
    with np.errstate(all="ignore"):
        narrow = values.astype(layout["dtype"])
    # Emulated outputs need not be whole, or fit into single precision.
    return narrow if np.array_equal(narrow, values, equal_nan=True) else values


def copied(p: Any) -> Any:
    """For a function that may change its argument, which is needed again afterwards."""
    return {name: copy.copy(p[name]) for name in p} if isinstance(p, Mapping) else copy.copy(p)


def _is_complex(layout: OutputForm) -> bool:
    return np.dtype(layout["dtype"]).kind == "c"


def _described(layout: OutputForm) -> str:
    return f"{'complex' if _is_complex(layout) else 'real'} of shape {tuple(layout['shape'])}"
