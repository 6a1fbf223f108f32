"""The numbers that summarise one finished chain."""

from typing import Any

import numpy as np

from daslice.kernels.arrays import Arrays
from daslice.kernels.diagnostics import Estimate, estimate, half_moments
from daslice.kernels.target.failures import with_failures

_MAX_COORDINATES = 200


def summarise(trace: Arrays, thin: int, costs: dict[str, Any], snapshot: Arrays) -> dict[str, Any]:
    f, control, states = trace["f"].T, trace.get("control"), trace["x"].T
    estimates = [
        estimate(series[None], None if control is None else control.T[index][None])
        for index, series in enumerate(f)
    ]
    spread = np.linspace(0, len(states) - 1, min(len(states), _MAX_COORDINATES)).astype(int)
    return {
        "draws": f.shape[1],
        "thin": thin,
        **with_failures(costs, snapshot, trace["x"]),
        **{name: [getattr(one, name) for one in estimates] for name in Estimate._fields},
        "half_moments": [half_moments(series).tolist() for series in f],
        "min_state_n_eff": float(np.min([estimate(states[k][None]).n_eff for k in spread])),
        "move_rate": float(np.diff(f).any(axis=0).mean()) if f.shape[1] > 1 else np.nan,
    }
