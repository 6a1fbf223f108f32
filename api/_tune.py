"""`daslice.tune`: which level pays, from a short pilot."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from daslice._prepare import Source, prepare
from daslice.kernels.errors import DasliceError, InputError, SweepError
from daslice.kernels.inputs import check_count
from daslice.kernels.target.by_name import errors_in_users_units
from daslice.study.axes import Point, along, points_of
from daslice.study.model.study_code import StudyCode
from daslice.study.pilot import Prediction, predict_gains
from daslice.study.prepared import Prepared
from daslice.workflows.cell_job import with_options
from daslice.workflows.cluster.guard import rejecting
from daslice.workflows.results.axes import coordinate
from daslice.workflows.store.cell import Grid

_COLUMNS = ("gain", "gain_low", "gain_high", "seconds_per_step", "exact_evals_per_step")
_MIN_STEPS, _DEFAULT_STEPS, _SHARE_OF_DRAWS = 100, 1000, 0.02


def tune(
    study: Source,
    *,
    steps: int | None = None,
    seed: int = 0,
    scale: str = "quick",
    data: str | Path | None = None,
    engine: str = "compiled",
    **keys: Any,
) -> xr.Dataset:
    """Predict each level's gain over no approximation, from a pilot run in this process.

    Takes a study as `run` does. Each level runs `steps` steps: by default 2% of the study's
    draws, and at least 1,000. Returns gain, with the 95% interval gain_low to gain_high, on
    (any axes, sampler, h), and recommended_h for each sampler. There, h_ref means no approximation.
    A `chain` and `infer` cannot be run in short turns, and get NaN.
    """
    parts = prepare(study, None, scale, data, engine, keys)
    if len(parts) > 1:
        raise InputError(f"{study} is several studies: tune one at a time")
    return tune_part(parts[0], steps, seed)


def tune_part(part: Prepared, steps: int | None, seed: int) -> xr.Dataset:
    study, grid = part.study, Grid.of(part.study)
    steps = max(_DEFAULT_STEPS, int(_SHARE_OF_DRAWS * study.draws)) if steps is None else steps
    check_count("steps", steps, _MIN_STEPS)
    check_count("seed", seed, 0)
    if taken := grid.over.keys() & {*_COLUMNS, "recommended_h"}:
        raise InputError(f"over.{min(taken)} clashes with a name that tune's result uses")
    code = part.packed().unpacked(None, probed=False)
    with code.reachable():
        predictions = [
            _predict(part, code, label, point, steps, seed)
            for point in points_of(grid.over)
            for label in grid.samplers
        ]
    dims, shape = (*grid.over, "sampler", "h"), grid.shape[:-1]
    table = xr.Dataset(
        {k: (dims, np.reshape([getattr(p, k) for p in predictions], shape)) for k in _COLUMNS},
        {
            **{axis: coordinate(labels) for axis, labels in grid.over.items()},
            "sampler": np.array(grid.samplers, dtype=object),
            "h": grid.h,
        },
        {"h_ref": study.h_ref, "steps": steps, "seconds": sum(p.seconds for p in predictions)},
    )
    # The best of many noisy gains is above 1 by chance alone, so it must be clearly above.
    clear = table["gain"].where(table["gain_low"] > 1)
    best = clear.fillna(0).idxmax("h").where(clear.notnull().any("h"), study.h_ref)
    table["recommended_h"] = best.where(table["seconds_per_step"].notnull().any("h"))
    return table.assign_attrs(over=json.dumps(grid.over)) if grid.over else table


def _predict(
    part: Prepared, code: StudyCode, label: str, point: Point, steps: int, seed: int
) -> Prediction:
    study, variant = part.study, part.study.variant(label, point)
    if variant.kind in ("chain", "infer"):
        unknown = np.full(len(study.levels), np.nan)
        return Prediction(unknown, unknown, unknown, unknown, unknown, 0.0)
    model, function = code.open(along(point, part.model_axes), label)
    step = with_options(function, part.options_at(label, point))
    guarded = rejecting(model) if study.on_failure == "reject" else model
    try:
        with errors_in_users_units(model.parameters), threadpool_limits(study.threads):
            return predict_gains(guarded, study, variant, step, steps, seed)
    except DasliceError:
        raise
    except (Exception, SystemExit) as error:
        raise SweepError(code.describe(error)) from error
