"""A study: the keys of a study file, their types, and the limits on its size."""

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

MAX_CELLS = 100_000
MAX_TRACE = 50_000_000  # numbers in one chain's trace of f, and in its stored states
STATE_NUMBERS = 1_000_000  # unless `thin` is given, a chain's states are thinned to this many


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value  # 1e6


Count = Annotated[int, BeforeValidator(_whole), Field(ge=1, le=10**12)]
Natural = Annotated[int, BeforeValidator(_whole), Field(ge=0, le=10**12)]
Level = Annotated[float, Field(allow_inf_nan=False)]
Name = Annotated[str, Field(pattern=r"^[a-z0-9][a-z0-9+.-]{0,39}$")]


class _Options(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)

    width: Annotated[float, Field(gt=0, allow_inf_nan=False)] = 1.0
    adapt: bool | Literal["shape", "correction"] = False
    coarser: list[Level] = []
    subchain: Natural = 0
    control_variates: bool = False


class MethodTable(_Options):
    """[methods.NAME]: a sampler with its own options. What it leaves out, the study gives."""

    sampler: str | None = None
    baseline: str | None = None


@dataclass(frozen=True)
class Variant:
    """One label of the sampler axis."""

    method: Method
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

    @property
    def levels(self) -> list[float]:
        return sorted({h + 0.0 for h in (*self.h, self.h_ref)})  # + 0.0 turns -0.0 into 0.0

    @property
    def seed_list(self) -> list[int]:
        return list(range(self.seeds)) if isinstance(self.seeds, int) else sorted(set(self.seeds))

    def variant(self, label: str) -> Variant:
        table = self.methods.get(label, MethodTable())
        options = {
            key: getattr(table if key in table.model_fields_set else self, key)
            for key in _Options.model_fields
        }
        coarser = tuple(sorted(set(options.pop("coarser"))))
        options["subchain"] = options["subchain"] or None
        return Variant(Method(table.sampler or label, **options), coarser, table.baseline or label)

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
        study = Study.model_validate(_plain(keys))
    except ValidationError as error:
        raise InputError(f"{where}: " + "\n".join(_explain(error))) from None
    for label in study.samplers:
        if label not in SAMPLERS and label not in study.methods:
            hint = suggest(label, [*SAMPLERS, *study.methods])
            raise InputError(f"{where}: samplers: unknown sampler {label!r}. {hint}")
        try:
            baseline = study.variant(label).baseline
        except InputError as error:
            raise InputError(f"{where}: {label}: {error}") from None
        if baseline not in {*study.samplers, *study.methods, *SAMPLERS}:
            hint = suggest(baseline, study.samplers)
            raise InputError(f"{where}: methods.{label}.baseline: unknown {baseline!r}. {hint}")
    seeds = study.seeds if isinstance(study.seeds, int) else len(study.seeds)
    check_grid_size(len(set(study.samplers)) * len(study.levels) * seeds)
    study.check_trace_size(1, 1)
    if study.threads > 1 and study.clock is None:  # the CPU clock is that of one thread
        return study.model_copy(update={"clock": "wall"})
    return study


def check_grid_size(cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"samplers × h × seeds is {cells:,} cells, above the limit of {MAX_CELLS:,} a study. "
            "Split it into studies with different names."
        )


def _plain(value: Any) -> Any:
    """What a notebook may pass, as TOML would give it."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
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
            text = f"methods: the name {fault['input']!r} must be of a-z, 0-9 and +.- only"
        else:
            text = f"{key}: {fault['msg'].lower()}, not {fault['input']!r}.{example}"
        messages.setdefault(key, text)
    return list(messages.values())
