"""Read the stored chains of one sampler and level."""

import math
import warnings

import xarray as xr

from daslice.kernels.arrays import Arrays
from daslice.kernels.errors import DasliceWarning, InputError
from daslice.kernels.inputs import suggest
from daslice.kernels.target.quantities import DEFAULT_NAME
from daslice.study.axes import Point, show_point
from daslice.workflows.results.axes import at_point
from daslice.workflows.results.named import element_dataset
from daslice.workflows.results.reader import Results
from daslice.workflows.results.trace_dataset import trace_dataset
from daslice.workflows.store.cell import Cell
from daslice.workflows.store.cell_files import read_arrays
from daslice.workflows.store.manifest import Record


def read_traces(
    results: Results,
    cube: xr.Dataset,
    sampler: str,
    h: float,
    seeds: list[int] | None = None,
    point: Point = (),
) -> xr.Dataset:
    cube = at_point(cube, point)
    lengths = cube["draws"].sel(sampler=sampler, h=h).dropna("seed")
    which = ", ".join(filter(None, [sampler, f"h = {h!r}", show_point(point)]))
    if missing := sorted(set(seeds or []) - set(lengths["seed"].values.tolist())):
        raise InputError(f"{which}: seed {missing[0]} is not finished")
    seeds = lengths["seed"].values.tolist() if seeds is None else seeds
    if not seeds:
        raise InputError(f"{which} has no finished chain: see `daslice status`")
    if not (results.is_url or results.has_cells):
        raise InputError(f"{results.location} has no cells: a summary alone has no traces")
    records, traces = [], []
    for seed in seeds:
        name = Cell(sampler, h, seed, point).stored_name(int(lengths.sel(seed=seed)))
        location = results.below(f"cells/{name}")
        record, trace = read_arrays(location, ("f", "x", "control"), results.storage_options)
        # A cell of format 1 does not say these itself.
        records.append(
            {"quantities": quantity_names(cube), "named": "named" in cube.attrs} | record
        )
        traces.append(trace)
    return as_dataset(Cell(sampler, h, seeds[0], point), seeds, records, traces)


def as_dataset(
    first: Cell, seeds: list[int], records: list[Record], traces: list[Arrays]
) -> xr.Dataset:
    """The chains of the cells that differ from `first` only in their seeds."""
    draws, thin = min(r["draws"] for r in records), max(r["thin"] for r in records)
    if any(record["draws"] > draws for record in records):
        message = f"the chains differ in length, and are cut to the shortest: {draws:,} draws"
        warnings.warn(message, DasliceWarning, stacklevel=4)
    for record, trace in zip(records, traces, strict=True):
        trace["x"] = trace["x"][:: thin // record["thin"]][: -(-draws // thin)]
        trace |= {key: trace[key][:draws] for key in trace.keys() - {"x"}}
    arrange = element_dataset if records[0]["named"] else trace_dataset
    dataset = arrange(traces, records, seeds, records[0]["quantities"], thin)
    return dataset.assign_attrs(dict(first.point), sampler=first.sampler, h=first.h, thin=thin)


def quantity_names(cube: xr.Dataset) -> list[str]:
    return list(map(str, cube["quantity"].values)) if "quantity" in cube.dims else [DEFAULT_NAME]


def select(cube: xr.Dataset, sampler: str | None, h: float | None) -> tuple[str, float]:
    """The grid's own values for what the user asks. The default h is h_ref."""
    labels, levels = list(map(str, cube["sampler"].values)), cube["h"].values.tolist()
    if sampler is None and len(labels) > 1:
        raise InputError(f"say which sampler: {', '.join(labels)}")
    if sampler is not None and sampler not in labels:
        raise InputError(f"the study has no sampler {sampler!r}. {suggest(sampler, labels)}")
    wanted = cube.attrs["h_ref"] if h is None else float(h)
    nearest = min(levels, key=lambda level: abs(level - wanted))
    if not math.isclose(nearest, wanted, rel_tol=1e-9):
        raise InputError(f"the study has no h = {h!r}. Its levels are {levels}.")
    return sampler or labels[0], nearest
