"""`daslice.load` and `daslice.load_traces`."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daslice.kernels.diagnostics import as_a_bound
from daslice.kernels.errors import DasliceWarning, InputError
from daslice.workflows.results.axes import find_point
from daslice.workflows.results.concerns import unlike_machines
from daslice.workflows.results.named import regrouped
from daslice.workflows.results.reader import DRAWS, Results
from daslice.workflows.results.traces import read_traces, select
from daslice.workflows.store.cell_files import REMEDY


def load(path: str | Path, *, storage_options: dict[str, Any] | None = None) -> xr.Dataset:
    """The cube of the study at `path`, a folder OUT/<name> or an fsspec URL.

    Cells that are not finished hold NaN and done = False. From the folder of an `infer`, it gives
    the draws, and repeats their warnings.
    """
    results = Results(path, storage_options)
    if not results.has_cells and (draws := results.open(DRAWS)) is not None:
        for text in json.loads(draws.attrs["warnings"]):
            warnings.warn(text, DasliceWarning, stacklevel=2)
        if "surrogate_error" in draws.attrs:  # earlier releases stored any size of it
            draws.attrs["surrogate_error"] = as_a_bound(draws.attrs["surrogate_error"])
        return draws.assign_attrs({"draws_from": "posterior"} | draws.attrs)  # format 1 lacks it
    if results.store and (results.store.path / "inference.json").exists():
        from daslice.workflows.inference.unfinished import no_draws_yet  # imports the samplers

        raise InputError(no_draws_yet(results.store))
    cube = results.cube()
    if "done" in cube:
        unusable = {text for text in cube["error"].values.flat if text.endswith(REMEDY)}
        for text in [*unlike_machines(cube), *sorted(unusable)[:5]]:
            warnings.warn(text, DasliceWarning, stacklevel=2)
    return cube


def load_traces(
    path: str | Path,
    sampler: str | None = None,
    h: float | None = None,
    *,
    seeds: ArrayLike | None = None,
    storage_options: dict[str, Any] | None = None,
    **labels: Any,
) -> xr.Dataset:
    """The quantities (chain, draw) and states x (chain, draw, dim) of one sampler at one h.

    There is one chain for each of `seeds`, by default the finished ones. h defaults to h_ref, and
    `sampler` to the only one. Where the states were thinned, x is a coordinate on `state_draw`.
    Under named priors, there is a variable for each parameter instead of x. `labels` choose a point
    on the study's own axes, as in noise=0.1.
    """
    if seeds is not None and np.ndim(seeds) != 1:
        raise InputError(f"seeds must be a list, such as [0, 1], not {seeds!r}")
    results = Results(path, storage_options)
    cube = results.cube()
    traces = read_traces(
        results,
        cube,
        *select(cube, sampler, h),
        None if seeds is None else np.asarray(seeds).tolist(),
        find_point(cube, labels),
    )
    return regrouped(traces)
