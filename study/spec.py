"""A study: the keys of a study file, their types, and the limits on its size."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import PurePath
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from daslice.kernels.errors import InputError
from daslice.kernels.inputs import suggest
from daslice.kernels.method import Method
from daslice.kernels.samplers import SAMPLERS
from daslice.study.axes import Point, check_cube_name, check_grid_size, points_of, read_axes

INFER = "infer"
MAX_TRACE = 50_000_000  # numbers in one chain's trace of f, and in its stored states
STATE_NUMBERS = 1_000_000  # unless `thin` is given, a chain's states are thinned to this many


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value  # 1e6


Count = Annotated[int, BeforeValidator(_whole), Field(ge=1, le=10**12)]
Natural = Annotated[int, BeforeValidator(_whole), Field(ge=0, le=10**12)]
Level = Annotated[float, Field(allow_inf_nan=False)]
Name = Annotated[str, Field(pattern=r"^[a-z0-9][a-z0-9_+.-]{0,39}$")]
Kind = Literal["built-in", "step", "chain", "infer"]


class _Options(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)

    width: Annotated[float, Field(gt=0, allow_inf_nan=False)] = 1.0
    adapt: bool | Literal["shape", "correction"] = False
    coarser: list[Level] = []
    subchain: Natural = 0
    control_variates: bool = False


OPTIONS = tuple(_Options.model_fields)  # of the built-in samplers


class MethodTable(_Options):
    """[methods.NAME]: a sampler with its own options. What it leaves out, the study gives."""

    sampler: str | None = None
    step: Any = None  # a function, or "file.py:function"
    chain: Any = None  # likewise
    baseline: str | None = None


@dataclass(frozen=True)
class Variant:
    """One label of the sampler axis, at one point of the other axes."""

    kind: Kind
    method: Method | None  # of a built-in sampler
    coarser: tuple[float, ...]
    baseline: str  # the label whose cell at h_ref is the yardstick of its relative efficiency

    def levels(self, h: float, h_ref: float) -> list[float]:
        """The levels of the cell at h, coarsest first."""
        if h == h_ref:
            return [h_ref]
        coarser = [level for level in self.coarser if abs(level - h_ref) > abs(h - h_ref)]
        return [*sorted(coarser, key=lambda level: -abs(level - h_ref)), h, h_ref]


class Study(_Options):
    model: str
    samplers: Annotated[list[str], Field(min_length=1)]
    h: list[Level]
    h_ref: Level
    seeds: Count | Annotated[list[Natural], Field(min_length=1)] = 4
    draws: Count = 10_000
    burn_in: Natural = 1_000
    thin: Count | None = None
    clock: Literal["cpu", "wall"] | None = None
    checkpoint_seconds: Annotated[float, Field(gt=0)] = 20.0
    on_failure: Literal["raise", "reject"] = "raise"
    timeout: Annotated[float, Field(gt=0)] | None = None
    threads: Annotated[Count, Field(le=4096)] = 1
    files: list[str] = []
    params: dict[str, Any] = {}
    methods: dict[Name, MethodTable] = {}
    over: dict[str, dict[Any, Any]] = {}  # each axis's values by their labels
    statistics: dict[str, Any] = {}  # functions, or "file.py:function"
    figures: bool = True

    @property
    def levels(self) -> list[float]:
        return sorted({h + 0.0 for h in (*self.h, self.h_ref)})  # + 0.0 turns -0.0 into 0.0

    @property
    def seed_list(self) -> list[int]:
        return list(range(self.seeds)) if isinstance(self.seeds, int) else sorted(set(self.seeds))

    @property
    def option_points(self) -> list[Point]:
        """Of the axes that are options of the built-in samplers."""
        return points_of({axis: labels for axis, labels in self.over.items() if axis in OPTIONS})

    def variant(self, label: str, point: Point = ()) -> Variant:
        table = self.methods.get(label, MethodTable())
        options = {
            key: getattr(table if key in table.model_fields_set else self, key) for key in OPTIONS
        }
        options |= {axis: self.over[axis][at] for axis, at in point if axis in OPTIONS}
        coarser, baseline = tuple(sorted(set(options.pop("coarser")))), table.baseline or label
        if table.step is not None or table.chain is not None:
            return Variant("chain" if table.step is None else "step", None, (), baseline)
        if (table.sampler or label) == INFER:
            return Variant("infer", None, coarser, baseline)
        options["subchain"] = options["subchain"] or None
        return Variant("built-in", Method(table.sampler or label, **options), coarser, baseline)

    def function_of(self, label: str) -> Any:
        """The user's own sampler as the study names it, or None."""
        table = self.methods.get(label, MethodTable())
        return table.chain if table.step is None else table.step

    def thinning(self, draws: int, dim: int) -> int:
        """A power of two, so that the states kept of a longer chain are among those kept now."""
        most = max(1, STATE_NUMBERS // dim)
        return self.thin or 1 << (-(-draws // most) - 1).bit_length()

    def check_trace_size(self, dim: int, quantities: int) -> None:
        if self.draws * quantities > MAX_TRACE:
            raise InputError(
                f"draws × quantities is {self.draws * quantities:,}, above the limit of "
                f"{MAX_TRACE:,} a chain. Use more seeds instead."
            )
        if self.draws // self.thinning(self.draws, dim) * dim > MAX_TRACE:
            raise InputError(
                f"with thin = {self.thin}, a chain's states exceed the limit of {MAX_TRACE:,} "
                "numbers. Raise thin, or leave it out."
            )


def parse_study(keys: Mapping[str, Any], where: str) -> Study:
    """Check a study's keys. `where` names their source in messages."""
    try:
        # The axes' values reach `build` as they were given.
        over = read_axes({} if keys.get("over") is None else keys["over"])
        others = {key: value for key, value in keys.items() if key != "over"}
        study = Study.model_validate(_plain(others) | {"over": _with_checked_options(over)})
        seeds = study.seeds if isinstance(study.seeds, int) else len(study.seeds)
        points = math.prod(map(len, over.values()))
        check_grid_size(points * len(set(study.samplers)) * len(study.levels) * seeds)
        for label in study.samplers:
            _check_method(study, label)
        for name in study.statistics:
            check_cube_name(name, "a statistic")
    except ValidationError as error:
        raise InputError(f"{where}: " + "\n".join(_explain(error))) from None
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    study.check_trace_size(1, 1)
    if study.threads > 1 and study.clock is None:  # the CPU clock is that of one thread
        return study.model_copy(update={"clock": "wall"})
    return study


def _with_checked_options(over: dict[str, dict[Any, Any]]) -> dict[str, dict[Any, Any]]:
    def checked(axis: str, value: Any) -> Any:
        try:
            return getattr(_Options.model_validate({axis: _plain(value)}), axis)
        except ValidationError as error:
            raise InputError(f"over.{_explain(error)[0]}") from None

    return over | {
        axis: {label: checked(axis, value) for label, value in values.items()}
        for axis, values in over.items()
        if axis in OPTIONS
    }


def _check_method(study: Study, label: str) -> None:
    known = [*SAMPLERS, INFER, *study.methods]
    if label not in known:
        raise InputError(f"samplers: unknown sampler {label!r}. {suggest(label, known)}")
    table = study.methods.get(label, MethodTable())
    if sum(given is not None for given in (table.sampler, table.step, table.chain)) > 1:
        raise InputError(f"methods.{label}: give only one of sampler, step and chain")
    try:
        variant, *_ = [study.variant(label, point) for point in study.option_points]
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    if variant.baseline not in known:
        hint = suggest(variant.baseline, study.samplers)
        raise InputError(f"methods.{label}.baseline: unknown {variant.baseline!r}. {hint}")
    taken = {"built-in": OPTIONS, "infer": ("coarser",)}.get(variant.kind, ())
    for key in table.model_fields_set.intersection(OPTIONS):
        if key not in taken:
            raise InputError(f"methods.{label}: {key} is an option of the built-in samplers alone")
        if key in study.over:
            raise InputError(
                f"methods.{label} fixes {key}, which is an axis: leave one of them out"
            )


def _plain(value: Any) -> Any:
    """What a notebook may pass, as TOML would give it."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, range):
        check_grid_size(len(value))  # before it is listed
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, PurePath) else value


_EXAMPLES = {
    "model": '"model.py:build"',
    "samplers": '["elliptical"]',
    "h": "[0.25, 0.0625]",
    "h_ref": "0.001",
    "seeds": "4, or seeds = [1, 2, 7]",
    "draws": "10_000",
    "burn_in": "1_000",
    "width": "1.0",
    "adapt": 'true, false, "shape" or "correction"',
    "coarser": "[0.5]",
    "on_failure": '"reject"',
    "timeout": "600",
    "threads": "4",
    "files": '["mesh/*.vtk"]',
    "figures": "false",
}


def _explain(error: ValidationError) -> list[str]:
    messages: dict[str, str] = {}
    for fault in error.errors():
        depth = 3 if fault["loc"][0] == "methods" else 1
        path = [str(part) for part in fault["loc"][:depth]]
        key = ".".join(path)
        example = (
            f" For example: {path[-1]} = {_EXAMPLES[path[-1]]}" if path[-1] in _EXAMPLES else ""
        )
        if fault["type"] == "extra_forbidden":
            known = (MethodTable if depth == 3 else Study).model_fields
            text = f"unknown key {key!r}. {suggest(path[-1], known)}"
        elif fault["type"] == "missing":
            text = f"the key {key!r} is missing.{example}"
        elif fault["type"] == "string_pattern_mismatch":
            text = f"methods: the name {fault['input']!r} must be of a-z, 0-9 and _+.- only"
        else:
            text = f"{key}: {fault['msg'].lower()}, not {fault['input']!r}.{example}"
        messages.setdefault(key, text)
    return list(messages.values())
