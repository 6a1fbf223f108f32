"""Check a study against its code: route its axes, and build the model at each of their points."""

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from daslice.kernels.errors import DasliceError, InputError
from daslice.kernels.inputs import suggest
from daslice.study.axes import Label, Point, along, points_of, show_point
from daslice.study.model.built import Model, PackedModel
from daslice.study.model.bundle import Argument, Bundle, bundle_argument, bundle_function
from daslice.study.model.code import Code
from daslice.study.model.study_code import PackedStudy
from daslice.study.spec import OPTIONS, Study

_SUPPLIED = ("h_ref", "engine")  # to `build`, by the study
_FIXED_ARGUMENTS = {"step": ("rng", "x", "target"), "chain": ("rng", "x0", "target", "draws")}


class ModelFacts(NamedTuple):
    """What the driver keeps of the model at one point."""

    packed: PackedModel
    dim: int
    quantities: list[str]
    has_prior: bool
    is_named: bool
    clock: str
    source: str


class UsersSampler(NamedTuple):
    bundle: Bundle
    axes: list[str]  # that it takes as keyword arguments


@dataclass(frozen=True)
class Prepared:
    """A study that is known to be fit to run."""

    name: str
    study: Study
    bundle: Bundle  # of the model, before any axis gives it an argument
    model: Model  # at the first point
    model_axes: list[str]
    models: dict[Point, ModelFacts]  # by their points on those axes
    arguments: dict[str, dict[Label, Argument]]  # each axis's values by their labels
    samplers: dict[str, UsersSampler]
    statistics: dict[str, Bundle]
    compared_in: str | None = None  # the group whose one summary and figure it is part of

    def facts_at(self, point: Point) -> ModelFacts:
        return self.models[along(point, self.model_axes)]

    def options_at(self, label: str, point: Point) -> dict[str, Argument]:
        """The keyword arguments of a user's sampler."""
        axes = self.samplers[label].axes if label in self.samplers else ()
        return {axis: self.arguments[axis][at] for axis, at in along(point, axes)}

    def packed(self) -> PackedStudy:
        models = {point: facts.packed for point, facts in self.models.items()}
        samplers = {label: sampler.bundle for label, sampler in self.samplers.items()}
        return PackedStudy(models, samplers, self.statistics)


def prepare_study(
    name: str, study: Study, bundle: Bundle, study_file: Path | None, compared_in: str | None = None
) -> Prepared:
    samplers = {
        label: _users_sampler(study, label, study_file)
        for label in study.samplers
        if study.function_of(label) is not None
    }
    statistics = {
        key: bundle_function(given, f"statistics.{key}", study_file)
        for key, given in study.statistics.items()
    }
    for key, statistic in statistics.items():
        _arguments_after(Code(statistic, owner="statistic"), ["cell"], f"statistics.{key}")
    model_axes = _model_axes(study, bundle, samplers.values()) if study.over else []
    arguments = {
        axis: {at: bundle_argument(axis, value, bundle, study_file) for at, value in values.items()}
        for axis, values in study.over.items()
    }
    models, first = {}, None
    for point in points_of({axis: study.over[axis] for axis in model_axes}):
        model = _checked_model(study, bundle, arguments, point)
        models[point] = _facts(model)
        if first is None:
            first = model
        else:
            model.remove()
    assert first
    return Prepared(
        name, study, bundle, first, model_axes, models, arguments, samplers, statistics, compared_in
    )


def _users_sampler(study: Study, label: str, study_file: Path | None) -> UsersSampler:
    kind = study.variant(label, study.option_points[0]).kind
    key = f"methods.{label}.{kind}"
    bundle = bundle_function(study.function_of(label), key, study_file)
    code = Code(bundle, owner="sampler")
    return UsersSampler(bundle, _arguments_after(code, _FIXED_ARGUMENTS[kind], key, study.over))


def _arguments_after(
    code: Code, fixed: Iterable[str], key: str, offered: Iterable[str] = ()
) -> list[str]:
    """Those of `offered` that the function takes after the fixed ones, which must suffice."""
    fixed = list(fixed)
    try:
        signature = inspect.signature(code.value)
    except ValueError:  # a compiled function may not tell
        return []
    further = list(signature.parameters)[len(fixed) :]
    taken = [name for name in further if name in offered and name != "data"]  # that is the model's
    try:
        signature.bind(*fixed, **dict.fromkeys(taken))
    except TypeError as error:
        raise InputError(f"{key} must take the arguments ({', '.join(fixed)}): {error}") from None
    return taken


def _model_axes(study: Study, bundle: Bundle, samplers: Iterable[UsersSampler]) -> list[str]:
    """The axes that are arguments of `build`. Refuses one that nothing takes."""
    build: Any = Code(bundle).value
    parameters = list(inspect.signature(build).parameters.values()) if callable(build) else []
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    of_build = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    of_samplers = [*OPTIONS, *(axis for sampler in samplers for axis in sampler.axes)]
    for axis in study.over:
        if axis in _SUPPLIED:
            raise InputError(f"over.{axis}: all cells of a study share its {axis}")
        if axis in OPTIONS and axis in of_build:
            raise InputError(
                f"over.{axis} could be the model's argument or the samplers' option: "
                "rename the argument"
            )
        if not (takes_any or axis in of_build or axis in of_samplers):
            choices = [name for name in [*of_build, *OPTIONS] if name not in _SUPPLIED]
            advice = "" if callable(build) else " To vary a model, pass a function that builds it."
            raise InputError(
                f"over: {axis!r} is no argument of the model and no option of a sampler. "
                f"{suggest(axis, choices)}{advice}"
            )
    return [axis for axis in study.over if axis in of_build or axis not in of_samplers]


def _checked_model(
    study: Study, bundle: Bundle, arguments: Mapping[str, Mapping[Label, Argument]], point: Point
) -> Model:
    for axis, label in point:
        bundle = bundle.given(axis, arguments[axis][label])
    try:
        model = Model(bundle)
        _check_against_model(study, model)
    except DasliceError as error:
        if point:
            error.args = (f"at {show_point(point)}: {error}",)
        raise
    return model


def _check_against_model(study: Study, model: Model) -> None:
    dim = len(model.problem.x0)
    study.check_trace_size(dim, len(model.quantities.names))
    methods = [study.variant(k, at).method for k in study.samplers for at in study.option_points]
    with model.active():
        for method in filter(None, dict.fromkeys(methods)):
            method.check(model.target([study.h_ref], method), dim, study.burn_in)
        # A user's level that raises fails its own cells. A built-in one can only be mistyped.
        if model.bundle.is_built_in:
            for h in study.levels:
                model.problem.log_likelihood_at(h)


def _facts(model: Model) -> ModelFacts:
    data = model.bundle.data
    return ModelFacts(
        packed=model.packed(),
        dim=len(model.problem.x0),
        quantities=model.quantities.names,
        has_prior=model.prior is not None,
        is_named=model.parameters is not None,
        clock=model.default_clock,
        source=model.problem.source or (data[0] if data else ""),
    )
