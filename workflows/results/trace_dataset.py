"""Chains as a labelled dataset that ArviZ can read."""

from typing import Any

import numpy as np
import xarray as xr

from daslice.kernels.arrays import Arrays

_COSTS = (
    "exact_evals",
    "approx_evals",
    "cpu_time",
    "wall_time",
    "burn_in_exact_evals",
    "burn_in_cpu_time",
)


def trace_dataset(
    traces: list[Arrays],
    costs: list[dict[str, Any]],
    chains: list[int],
    names: list[str],
    thin: int,
) -> xr.Dataset:
    """ArviZ wants (chain, draw) of every data variable, so all else is a coordinate."""

    def stacked(key: str) -> Any:
        return np.stack([trace[key] for trace in traces])

    f, states = stacked("f"), stacked("x")
    variables = {name: (("chain", "draw"), f[:, :, k]) for k, name in enumerate(names)}
    coords: dict[str, Any] = {
        "chain": chains,
        "draw": np.arange(f.shape[1]),
        "dim": np.arange(states.shape[2]),
        **{name: ("chain", [cost[name] for cost in costs]) for name in _COSTS},
        "failed_evals": ("chain", [cost.get("failed_evals", 0) for cost in costs]),
        "doubts": ("chain", ["\n".join(cost.get("doubts", [])) for cost in costs]),
    }
    if "control" in traces[0]:
        control = stacked("control")
        for k, name in enumerate(names):
            coords[f"{name}_control"] = (("chain", "draw"), control[:, :, k])
    if thin > 1:
        coords["state_draw"] = np.arange(0, f.shape[1], thin)
        coords["x"] = (("chain", "state_draw", "dim"), states)
        return xr.Dataset(variables, coords)
    return xr.Dataset({"x": (("chain", "draw", "dim"), states), **variables}, coords)
