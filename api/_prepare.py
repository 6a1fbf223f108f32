"""From what the user names to checked studies with built models, before any cluster starts."""

from pathlib import Path
from typing import Any

from daslice.kernels.errors import InputError
from daslice.study.model.built import Model
from daslice.study.model.bundle import FROM_PYTHON, bundle_model, bundle_problem
from daslice.study.prepared import Prepared
from daslice.study.problem import Problem
from daslice.study.spec import Study, parse_study
from daslice.study.study_file import read_studies


def prepare(
    source: str | Path | Problem,
    name: str | None,
    scale: str,
    data: str | Path | None,
    engine: str,
    keys: dict[str, Any],
) -> list[Prepared]:
    check_engine(engine)
    if name is not None and (Path(name).name != name or name in ("", ".", "..")):
        raise InputError(f"name must be usable as a folder's name, not {name!r}")
    if isinstance(source, Problem):
        if data is not None or scale != "quick":
            raise InputError("data and scale belong to a study file; a Problem is already built")
        samplers = ["elliptical" if source.prior else "hit-and-run"]
        study = parse_study({"samplers": samplers, **keys, "model": FROM_PYTHON}, "the study")
        parts = [Prepared(name or "study", study, Model(bundle_problem(source, study, engine)))]
    elif isinstance(source, str | Path):
        files = read_studies(source, scale, data, keys)
        if name is not None and len(files) > 1:
            raise InputError(f"{source} is several studies, which keep their own names")
        parts = [
            Prepared(name or f.name, f.study, model, f.compared_in)
            for f in files
            for model in [Model(bundle_model(f.study, f.path, engine))]
        ]
    else:
        raise InputError(
            f"a study is a built-in name, a TOML file or a Problem, not {type(source).__name__}"
        )
    for part in parts:
        _check_against_model(part.study, part.model)
    return parts


def check_engine(engine: str) -> None:
    if engine not in ("compiled", "numpy"):
        raise InputError(f"engine must be 'compiled' or 'numpy', not {engine!r}")


def _check_against_model(study: Study, model: Model) -> None:
    dim = len(model.problem.x0)
    study.check_trace_size(dim, len(model.quantities.names))
    with model.active():
        for label in study.samplers:
            method = study.variant(label).method
            method.check(model.target([study.h_ref], method), dim, study.burn_in)
        # A user's level that raises fails its own cells. A built-in one can only be mistyped.
        if model.bundle.is_built_in:
            for h in study.levels:
                model.problem.log_likelihood_at(h)
