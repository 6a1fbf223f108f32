"""The little that figures need beyond the cube, boiled down from the traces.

For each sampler it covers two kinds of chain: the plain one, and the most efficient delayed one.
Of a study with axes of its own, it covers the first point.
"""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from daslice.kernels.diagnostics import autocovariances
from daslice.kernels.errors import DasliceError, DasliceWarning
from daslice.workflows.results.axes import at_point, first_point
from daslice.workflows.results.cube import digest_of
from daslice.workflows.results.reader import DETAILS, Results
from daslice.workflows.results.traces import quantity_names, read_traces
from daslice.workflows.store.cell import Cell
from daslice.workflows.store.cell_files import read_arrays
from daslice.workflows.store.folder import FORMAT_VERSION

KINDS = ("plain", "delayed")
_CHAINS, _TRACE_POINTS, _LAGS, _BINS = 4, 500, 100, 40
_TRACED, _QUANTITIES, _COORDINATES = 64, 6, 3  # the last two get histograms
_DRAWS = 10_000_000  # no further chain is read beyond this many in all


def read_details(results: Results, cube: xr.Dataset) -> xr.Dataset:
    if not results.has_cells:
        return results.open(DETAILS) or xr.Dataset()
    samplers = []
    for label in map(str, cube["sampler"].values):
        parts = [_describe(results, cube, label, kind) for kind in KINDS]
        if found := [part for part in parts if part is not None]:
            samplers.append(_stack(found, "kind").expand_dims(sampler=np.array([label], object)))
    details = _stack(samplers, "sampler") if samplers else xr.Dataset()
    return details.assign_attrs(format_version=FORMAT_VERSION, of_cube=digest_of(cube))


def _stack(parts: list[xr.Dataset], dim: str) -> xr.Dataset:
    return xr.concat(parts, dim, data_vars="all", join="outer")


def _describe(results: Results, whole: xr.Dataset, label: str, kind: str) -> xr.Dataset | None:
    cube = at_point(whole, point := first_point(whole))
    own, h = cube.sel(sampler=label), cube.attrs["h_ref"]
    if kind == "delayed":
        rate = own["n_eff"] / own[f"{cube.attrs['clock']}_time"]
        rate = rate.fillna(0).where(own["done"]).drop_sel(h=h).dropna("h", how="all")
        if not rate.size:
            return None
        h = float(rate.mean(set(rate.dims) - {"h"}).idxmax())
    lengths = own["draws"].sel(h=h).dropna("seed")[:_CHAINS]
    lengths = lengths[: max(1, int((lengths.cumsum() <= _DRAWS).sum()))]
    try:
        with warnings.catch_warnings(action="ignore", category=DasliceWarning):
            traces = read_traces(results, whole, label, h, lengths["seed"].values.tolist(), point)
        name = Cell(label, h, int(lengths["seed"][0]), point).stored_name(int(lengths[0]))
        opening = read_arrays(results.below(f"cells/{name}"), ("opening",))[1].get("opening")
    except DasliceError:  # unfinished or damaged, which the cube and `daslice status` report
        return None
    names = quantity_names(cube)[:_TRACED]
    coordinates = min(_COORDINATES, traces.sizes.get("dim", 0))  # named parameters have none
    shown = _QUANTITIES if coordinates else _QUANTITIES + _COORDINATES
    series = {name: traces[name].values for name in names[:shown]}
    for k in range(coordinates):
        series[f"x[{k}]"] = traces["x"].values[:, :, k]
    thinned = _thinned([traces[name].values for name in names])
    part = xr.Dataset({"h": h, **_mixing(series[names[0]]), **thinned, **_marginals(series)})
    if opening is not None:
        part = part.assign(_opening(opening))
    indices = {dim: np.arange(size) for dim, size in part.sizes.items()}
    labels = {"variable": np.array(list(series), object), "quantity": np.array(names, object)}
    part = part.assign_coords(indices | labels)
    if "quantity" not in cube.dims:
        part = part.squeeze("quantity", drop=True)
    return part.expand_dims(kind=np.array([kind], object))


def _mixing(f: Any) -> dict[str, Any]:
    for covariances in autocovariances(list(f)):
        correlations = covariances / (covariances[0] or np.nan)
        faded = np.flatnonzero(correlations < 0.02)
        last = max(2 * faded[0], 10) if len(faded) else len(correlations)
        if last < len(correlations):
            break
    lags = np.unique(np.linspace(0, min(last, len(correlations) - 1), _LAGS).astype(int))
    return {
        "lag": ("lag_index", lags.astype(float)),
        "autocorrelation": ("lag_index", correlations[lags]),
    }


def _thinned(quantities: list[Any]) -> dict[str, Any]:
    draws = np.unique(np.linspace(0, quantities[0].shape[1] - 1, _TRACE_POINTS).astype(int))
    return {
        "trace_draw": ("point", draws.astype(float)),
        "trace": (("quantity", "chain", "point"), [f[:, draws] for f in quantities]),
    }


def _marginals(series: dict[str, Any]) -> dict[str, Any]:
    densities, edges = [], []
    for values in series.values():
        finite = values[np.isfinite(values)]
        low, high = np.quantile(finite, [0.001, 0.999]) if finite.size else (0.0, 1.0)
        margin = max(high - low, 1e-9 * abs(high), 1e-300) / _BINS
        counts, bounds = np.histogram(finite, _BINS, (low - margin, high + margin))
        densities.append(counts / values.size / np.diff(bounds))
        edges.append(bounds)
    return {"density": (("variable", "bin"), densities), "edges": (("variable", "edge"), edges)}


def _opening(rows: Any) -> dict[str, Any]:
    """The first steps of burn-in in one dimension; `compile_loop` describes the rows."""
    levels = (rows.shape[1] - 2) // 2
    columns = {
        "x": 0,
        "log_cheap": 2,
        "log_exact": 1 + levels,
        "cheap_depth": 2 + levels,
        "ratio_depth": -1,
    }
    return {f"opening_{name}": ("step", rows[:, column]) for name, column in columns.items()}
