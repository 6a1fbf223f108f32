"""`daslice.tune`: which level pays, from a short pilot."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from daslice._prepare import Prepared, prepare
from daslice.kernels.errors import InputError
from daslice.kernels.inputs import check_count
from daslice.study.pilot import predict_gains
from daslice.study.problem import Problem
from daslice.workflows.cluster.guard import rejecting

_MIN_STEPS, _DEFAULT_STEPS, _SHARE_OF_DRAWS = 100, 1000, 0.02


def tune(
    study: str | Path | Problem,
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
    (sampler, h), and recommended_h for each sampler. There, h_ref means no approximation.
    """
    parts = prepare(study, None, scale, data, engine, keys)
    if len(parts) > 1:
        raise InputError(f"{study} is several studies: tune one at a time")
    return tune_part(parts[0], steps, seed)


def tune_part(part: Prepared, steps: int | None, seed: int) -> xr.Dataset:
    study, labels = part.study, list(dict.fromkeys(part.study.samplers))
    steps = max(_DEFAULT_STEPS, int(_SHARE_OF_DRAWS * study.draws)) if steps is None else steps
    check_count("steps", steps, _MIN_STEPS)
    check_count("seed", seed, 0)
    model = rejecting(part.model) if study.on_failure == "reject" else part.model
    with model.active(), threadpool_limits(study.threads):
        predictions = [predict_gains(model, study, label, steps, seed) for label in labels]
    columns = ("gain", "gain_low", "gain_high", "seconds_per_step", "exact_evals_per_step")
    table = xr.Dataset(
        {key: (("sampler", "h"), [getattr(p, key) for p in predictions]) for key in columns},
        {"sampler": np.array(labels, dtype=object), "h": study.levels},
        {"h_ref": study.h_ref, "steps": steps, "seconds": sum(p.seconds for p in predictions)},
    )
    # The best of many noisy gains is above 1 by chance alone, so it must be clearly above.
    clear = table["gain"].where(table["gain_low"] > 1)
    table["recommended_h"] = (
        clear.fillna(0).idxmax("h").where(clear.notnull().any("h"), study.h_ref)
    )
    return table
