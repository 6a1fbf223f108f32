"""The summary cube, derived from the finished cells."""

import hashlib
import json
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from daslice.kernels.diagnostics import r_hat_from_moments
from daslice.kernels.errors import InputError
from daslice.kernels.target.quantities import DEFAULT_NAME
from daslice.study.axes import points_of
from daslice.workflows.results.axes import HAS_QUANTITY, axes_of, coordinate
from daslice.workflows.results.baseline import at_baseline
from daslice.workflows.store.cell import Grid
from daslice.workflows.store.folder import FORMAT_VERSION
from daslice.workflows.store.manifest import Manifest
from daslice.workflows.store.statistics import Statistic
from daslice.workflows.store.stored_cells import Outcomes

GRID = ("sampler", "h", "seed")
TEXTS = ("cpu_model", "error", "doubts")  # coordinates, so that all variables are numbers

# name: (long name, units)
_OF_A_QUANTITY = {
    "mean": ("posterior mean of f", "f"),
    "mcse": ("Monte Carlo standard error of the mean", "f"),
    "n_eff": ("effective sample size of one chain", "draws"),
    "n_eff_error": ("relative standard error of n_eff and of the asymptotic variance", "1"),
    "asymptotic_variance": ("asymptotic variance of the mean", "f^2"),
}
_OF_A_CHAIN = {
    "draws": ("kept draws", "draws"),
    "cpu_time": ("CPU time of the kept transitions", "s"),
    "wall_time": ("wall time of the kept transitions", "s"),
    "total_time": ("wall time on workers, with burn-in and f", "s"),
    "exact_evals": ("exact evaluations in the kept transitions", "evaluations"),
    "approx_evals": ("approximate evaluations in the kept transitions", "evaluations"),
    "burn_in_cpu_time": ("CPU time of burn-in, with any learning", "s"),
    "burn_in_exact_evals": ("exact evaluations in burn-in", "evaluations"),
    "failed_evals": ("failed evaluations that counted as outside the support", "evaluations"),
    "waiting_share": ("share of the time spent waiting, other than for a processor", "1"),
    "min_state_n_eff": ("smallest n_eff of a coordinate, from the stored states", "draws"),
    "move_rate": ("share of steps that change f", "1"),
}
_DERIVED = {
    "relative_efficiency": ("n_eff a second, over the plain sampler's with the same seed", "1"),
    "n_eff_per_exact_eval": ("n_eff an exact evaluation, which no machine affects", "1"),
    "r_hat": ("split R-hat across seeds", "1"),
    "done": ("whether the cell is finished", "1"),
    "cpu_model": ("processors that ran the cell", "1"),
    "error": ("why the cell's last run failed", "1"),
    "doubts": ("what the chain noticed, a sentence a line", "1"),
    "sampler": ("sampler", "1"),
    "h": ("level of the approximation; h_ref is the plain sampler", "1"),
    "seed": ("seed", "1"),
    "baseline": ("sampler whose cell at h_ref is the yardstick of relative_efficiency", "1"),
    HAS_QUANTITY: ("whether the model at this point has the quantity", "1"),
}
_IN_PAPER_COSTS = {
    "paper_time": ("the kept transitions' evaluations, at the NumPy engine's CPU time each", "s"),
    "paper_efficiency": ("relative_efficiency in the paper's cost model, from paper_time", "1"),
}
# For what the first release's records lack.
_DEFAULTS: dict[str, Any] = {"failed_evals": 0, "waiting_share": np.nan, "doubts": []}
_DESCRIBED = _OF_A_QUANTITY | _OF_A_CHAIN | _DERIVED | _IN_PAPER_COSTS
# Dimensions of the cube and of other results, and arguments and attributes of `load_traces`.
_OTHER_NAMES = ("quantity", "chain", "draw", "row", "path", "seeds", "storage_options", "thin")


def check_own_names(axes: Collection[str], statistics: Collection[str]) -> None:
    """Names that differ only in case would share a folder on macOS and Windows."""
    taken = dict.fromkeys([*_DESCRIBED, *_OTHER_NAMES], "the results use")
    for kind, names in (("over", axes), ("statistics", statistics)):
        for name in names:
            if name.casefold() in taken:
                raise InputError(
                    f"{kind}.{name} clashes with a name that {taken[name.casefold()]}: "
                    "call it otherwise"
                )
            taken[name.casefold()] = f"{kind} has"


def grid_of(cube: xr.Dataset) -> Grid:
    return Grid(axes_of(cube), *(cube[dim].values.tolist() for dim in GRID))


def digest_of(cube: xr.Dataset) -> str:
    """Of its results. What the last run asked for, and with which packages, is left out."""
    attrs = {key: value for key, value in cube.attrs.items() if key not in ("study", "versions")}
    digest = hashlib.sha256(json.dumps(attrs, sort_keys=True, default=str).encode())
    for name in sorted(map(str, cube.variables)):
        values = cube.variables[name].values
        content = (
            json.dumps(values.tolist()).encode() if values.dtype == object else values.tobytes()
        )
        digest.update(name.encode() + content)
    return digest.hexdigest()


def build_cube(
    manifest: Manifest, outcomes: Outcomes, statistics: Mapping[str, Statistic]
) -> xr.Dataset:
    grid, dims = manifest.grid, (*manifest.grid.over, *GRID)
    names = _quantities(manifest)
    values, moments = _gathered(manifest, outcomes, names, statistics)
    cube = xr.Dataset(
        {name: ((*dims, "quantity")[: array.ndim], array) for name, array in values.items()},
        coords={
            **{axis: coordinate(labels) for axis, labels in grid.over.items()},
            "sampler": np.array(grid.samplers, dtype=object),
            "h": grid.h,
            "seed": grid.seeds,
            "quantity": np.array(names, dtype=object),
            "baseline": ("sampler", coordinate([manifest.baselines[k] for k in grid.samplers])),
        },
        attrs=_attributes(manifest, statistics),
    )
    cube["done"] = cube["draws"].notnull()
    cube["relative_efficiency"] = _relative_efficiency(cube, manifest.clock)
    if all(repr(h) in manifest.numpy_costs for h in grid.h):
        cube = with_paper_costs(cube, [manifest.numpy_costs[repr(h)] for h in grid.h])
    cube["n_eff_per_exact_eval"] = cube["n_eff"] / cube["exact_evals"]
    cube["r_hat"] = ((*dims[:-1], "quantity"), _r_hats(moments))
    if not (present := _presence(manifest, names)).all():
        cube.coords[HAS_QUANTITY] = ((*grid.over, "quantity"), present)
    for name in cube.variables.keys() & _DESCRIBED.keys():
        _describe(cube, str(name))
    for name in statistics:
        cube[name].attrs = {"long_name": f"the statistic {name}", "units": ""}
    cube = cube.set_coords(TEXTS)
    return cube.squeeze("quantity", drop=True) if names == [DEFAULT_NAME] else cube


def with_paper_costs(cube: xr.Dataset, costs: list[float]) -> xr.Dataset:
    """`costs` are of an evaluation at each h. A method with other costs than those gets NaN."""
    cost, methods = cube["h"].copy(data=costs), json.loads(cube.attrs["methods"])
    exact = cost.sel(h=cube.attrs["h_ref"], drop=True)
    is_counted = [
        method.get("adapt") in (False, "correction")
        and not (method["coarser"] or method["control_variates"])
        for method in map(methods.get, cube["sampler"].values)
    ]
    seconds = cube["exact_evals"] * exact + cube["approx_evals"] * cost
    cube = cube.assign(paper_time=seconds.where(xr.DataArray(is_counted, dims="sampler")))
    cube["paper_efficiency"] = _relative_efficiency(cube, "paper")
    for name in _IN_PAPER_COSTS:
        _describe(cube, name)
    return cube


def _describe(cube: xr.Dataset, name: str) -> None:
    long_name, units = _DESCRIBED[name]
    cube[name].attrs = {"long_name": long_name, "units": units}


def _quantities(manifest: Manifest) -> list[str]:
    """Of all the models, in the order of the grid."""
    models = filter(None, map(manifest.model_at, points_of(manifest.grid.over)))
    return list(dict.fromkeys(name for model in models for name in model["quantities"]))


def _presence(manifest: Manifest, names: list[str]) -> Any:
    models = map(manifest.model_at, points_of(manifest.grid.over))
    owns = [set(model["quantities"] if model else names) for model in models]
    present = np.array([[name in own for name in names] for own in owns])
    return present.reshape(*manifest.grid.shape[: -len(GRID)], len(names))


def _gathered(
    manifest: Manifest, outcomes: Outcomes, names: list[str], statistics: Mapping[str, Statistic]
) -> tuple[dict[str, Any], Any]:
    """The variables that the records hold, and the moments of each chain's halves."""
    grid, column_of = manifest.grid, {name: column for column, name in enumerate(names)}
    values = {name: np.full((*grid.shape, len(names)), np.nan) for name in _OF_A_QUANTITY}
    values |= {name: np.full(grid.shape, np.nan) for name in [*_OF_A_CHAIN, *statistics]}
    values |= {name: np.full(grid.shape, "", dtype=object) for name in TEXTS}
    moments = np.full((*grid.shape, len(names), 2, 3), np.nan)
    for index, cell in zip(np.ndindex(grid.shape), grid.cells(), strict=True):
        values["error"][index] = outcomes.errors.get(cell, "")
        if cell not in outcomes.records:
            continue
        record = _DEFAULTS | outcomes.records[cell]
        columns = [column_of[name] for name in record.get("quantities", names)]
        moments[index][columns] = record["half_moments"]
        for name in _OF_A_QUANTITY:
            values[name][index][columns] = record[name]
        for name in [*_OF_A_CHAIN, "cpu_model"]:
            values[name][index] = record[name]
        values["doubts"][index] = "\n".join(record["doubts"])
        for name, statistic in statistics.items():
            values[name][index] = statistic.values.get(record["key"], np.nan)
    return values, moments


def _relative_efficiency(cube: xr.Dataset, clock: str) -> xr.DataArray:
    rate = cube["n_eff"] / cube[f"{clock}_time"]
    return rate / at_baseline(cube, rate)


def _r_hats(moments: Any) -> Any:
    """`moments` are on (..., seed, quantity, half, moment)."""
    by_quantity = np.moveaxis(moments, -3, -4)
    r_hats = np.full(by_quantity.shape[:-3], np.nan)
    for index in np.ndindex(r_hats.shape):
        halves = by_quantity[index].reshape(-1, 3)
        halves = halves[~np.isnan(halves[:, 0])]
        if len(halves):
            r_hats[index] = r_hat_from_moments(halves)
    return r_hats


def _attributes(manifest: Manifest, statistics: Mapping[str, Statistic]) -> dict[str, Any]:
    identity, is_named = manifest.identity, any(m["named"] for m in manifest.models.values())
    errors = {name: statistic.error for name, statistic in statistics.items()}
    return {
        "format_version": FORMAT_VERSION,
        "name": manifest.name,
        "model": manifest.study["model"],
        "study": json.dumps(manifest.study),
        "methods": json.dumps(manifest.methods),
        **({"over": json.dumps(manifest.grid.over)} if manifest.grid.over else {}),
        **({"statistics": json.dumps(errors)} if statistics else {}),
        "h_ref": identity["h_ref"],
        "engine": identity["engine"],
        "clock": manifest.clock,
        **({"named": 1} if is_named else {}),
        "data_source": manifest.data_source,
        "data_sha256": identity["data"] or "",
        "model_sha256": json.dumps(identity["model"]),
        "versions": json.dumps(manifest.versions),
        "started": manifest.started,
    }
