"""Read study files, the built-in ones included, and apply overrides."""

import copy
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from daslice.kernels.errors import InputError, option
from daslice.kernels.inputs import suggest
from daslice.study import figure4
from daslice.study.spec import Study, parse_study

PRESETS = Path(__file__).parent / "presets"
BUILT_IN = ("bimodal", "inverse", "logistic", "paper", "beyond", "membrane")


@dataclass(frozen=True)
class StudyFile:
    name: str  # the results go to OUT/<name>
    study: Study
    path: Path | None  # None if it is built in
    compared_in: str | None


def read_studies(
    source: str | Path, scale: str, data: str | Path | None, overrides: Mapping[str, Any]
) -> list[StudyFile]:
    """The study that `source` names, or the parts of a built-in group."""
    if scale not in ("quick", "paper"):
        raise InputError(f"scale must be 'quick' or 'paper', not {scale!r}")
    built_in = str(source) in BUILT_IN
    path = PRESETS / f"{source}.toml" if built_in else Path(source)
    if not path.is_file():
        hint = suggest(source, [*BUILT_IN, *(file.name for file in Path().glob("*.toml"))])
        raise InputError(f"{str(source)!r} is no built-in study and no file. {hint}")
    keys = _read_toml(path)
    is_group = built_in and "parts" in keys
    parts = keys["parts"] if is_group else {path.stem: None}
    studies, compared_in = [], path.stem if is_group and keys.get("compared") else None
    for name, preset in parts.items():
        own = _read_toml(PRESETS / preset) if preset else keys
        at_paper_scale = own.pop("paper", None)
        if scale == "paper":
            if not isinstance(at_paper_scale, dict):
                raise InputError(
                    f"{source}: for the paper scale, {option('scale')} needs a [paper] table of "
                    "keys to override"
                )
            own = _merge(own, at_paper_scale)
        if data is not None and (not is_group or own["model"] == figure4.MODEL):
            own = _merge(own, {"params": {"data": str(Path(data).absolute())}})
        study = parse_study(_merge(own, overrides), name if built_in else str(source))
        where = None if built_in else path.parent.resolve() / path.name
        studies.append(StudyFile(name, study, where, compared_in))
    return studies


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Turn each KEY=VALUE of --set into nested keys."""
    overrides: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        try:
            parsed = tomllib.loads(assignment) if equals else None
        except tomllib.TOMLDecodeError:
            parsed = None
        if not parsed:
            raise InputError(
                f"--set {assignment}: expected KEY=VALUE with a TOML value. "
                f"Text needs quotes: --set '{key}=\"{value or 'text'}\"'"
            )
        overrides = _merge(overrides, parsed)
    return overrides


def _read_toml(path: Path) -> dict[str, Any]:
    content = path.read_bytes()
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        return tomllib.loads(content.decode(encoding).replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def _merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = copy.deepcopy(dict(base))
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = _merge(merged[key], value) if both_tables else value
    return merged
