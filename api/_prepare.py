"""From what the user names to checked studies with built models, before any cluster starts."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from daslice.kernels.errors import InputError
from daslice.study import figure4
from daslice.study.model.bundle import (
    BUILT_IN_PYTHON,
    FROM_PYTHON,
    bundle_build,
    bundle_model,
    bundle_problem,
)
from daslice.study.prepared import Prepared, prepare_study
from daslice.study.problem import Problem
from daslice.study.spec import Study, parse_study
from daslice.study.study_file import StudyFile, read_studies
from daslice.workflows.results.cube import check_own_names
from daslice.workflows.store.joining import stored_manifest
from daslice.workflows.studies import Out

Source = str | Path | Problem | Callable[..., Problem]


def prepare(
    source: Source,
    name: str | None,
    scale: str,
    data: str | Path | None,
    engine: str,
    keys: dict[str, Any],
    out: Out | None = None,
) -> list[Prepared]:
    check_engine(engine)
    if name is not None and (Path(name).name != name or name in ("", ".", "..")):
        raise InputError(f"name must be usable as a folder's name, not {name!r}")
    if isinstance(source, Problem) or callable(source):
        if scale != "quick" or (data is not None and isinstance(source, Problem)):
            raise InputError("data and scale belong to a study file; a Problem is already built")
        return [_from_python(source, name or "study", data, engine, keys)]
    if not isinstance(source, str | Path):
        raise InputError(
            "a study is a built-in name, a TOML file, a Problem or a function that builds one, "
            f"not {type(source).__name__}"
        )
    files = read_studies(source, scale, data, keys)
    if name is not None and len(files) > 1:
        raise InputError(f"{source} is several studies, which keep their own names")
    return [_from_file(file, name or file.name, scale, engine, keys, out) for file in files]


def check_engine(engine: str) -> None:
    if engine not in ("compiled", "numpy"):
        raise InputError(f"engine must be 'compiled' or 'numpy', not {engine!r}")


def _from_file(
    file: StudyFile, name: str, scale: str, engine: str, keys: dict[str, Any], out: Out | None
) -> Prepared:
    study = file.study
    if file.compared_in and study.over:
        raise InputError(f"{file.compared_in} compares fixed studies, so it takes no over")
    is_figure_4 = file.path is None and study.model == figure4.MODEL and not file.compared_in
    if is_figure_4 and scale == "quick":
        stored = stored_manifest(out.store(name)) if out else None
        study = figure4.at_quick_scale(study, keys, stored.identity["params"] if stored else None)
    check_own_names(study.over, study.statistics)
    study = study.model_copy(update={"params": _unswept(study.params, study)})
    bundle = bundle_model(study, file.path, engine)
    return prepare_study(name, study, bundle, file.path, file.compared_in)


def _from_python(
    source: Problem | Callable[..., Problem],
    name: str,
    data: str | Path | None,
    engine: str,
    keys: dict[str, Any],
) -> Prepared:
    is_built = isinstance(source, Problem)
    described = {"model": FROM_PYTHON if is_built else BUILT_IN_PYTHON}
    study = parse_study({"samplers": ["hit-and-run"], **keys, **described}, "the study")
    check_own_names(study.over, study.statistics)
    if isinstance(source, Problem):
        bundle = bundle_problem(source, study, engine)
    else:
        params = {**keys.get("params", {}), **({} if data is None else {"data": data})}
        bundle = bundle_build(source, _unswept(params, study), study, engine)
    part = prepare_study(name, study, bundle, None)
    if "samplers" not in keys and all(facts.has_prior for facts in part.models.values()):
        # It can sample whatever hit-and-run can, given a prior.
        return replace(part, study=study.model_copy(update={"samplers": ["elliptical"]}))
    return part


def _unswept(params: Mapping[str, Any], study: Study) -> dict[str, Any]:
    """An axis takes the place of the parameter of its name."""
    return {key: value for key, value in params.items() if key not in study.over}
