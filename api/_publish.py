"""Derive from stored results what people look at: datasets, figures and the report."""

import functools
import json
from pathlib import Path

import xarray as xr

from daslice._prepare import Prepared
from daslice.figures.catalogue import draw_all
from daslice.figures.report import render_report
from daslice.figures.style import encode
from daslice.figures.tables import best_levels, comparison_table, results_table
from daslice.kernels.arrays import Array
from daslice.study.references import reference_mean
from daslice.workflows.results.comparisons import MODEL, compare
from daslice.workflows.results.concerns import concerns
from daslice.workflows.results.details import read_details
from daslice.workflows.results.reader import DETAILS, SUMMARY, Results, write_dataset
from daslice.workflows.results.traces import read_traces
from daslice.workflows.status import failed_cells
from daslice.workflows.store.folder import Store, write_file


def publish_study(store: Store) -> xr.Dataset:
    results = Results(store.path)
    cube = results.cube()
    write_dataset(store, SUMMARY, cube)
    details = read_details(results, cube)
    write_dataset(store, DETAILS, details)
    _draw(store.path, cube, details)
    return cube


def publish_comparisons(
    store: Store, parts: list[Prepared], cubes: dict[str, xr.Dataset]
) -> xr.Dataset:
    references = {
        Path(part.name).name: reference_mean(
            part.model, functools.partial(_states, store.path.parent / part.name, cubes[part.name])
        )
        for part in parts
    }
    summary = compare({Path(name).name: cube for name, cube in cubes.items()}, references)
    with store.locked():
        write_dataset(store, SUMMARY, summary)
    _draw(store.path, summary, xr.Dataset())
    return summary


def _states(folder: Path, cube: xr.Dataset) -> Array:
    sampler = str(cube["sampler"].values[-1])
    x = read_traces(Results(folder), cube, sampler, cube.attrs["h_ref"])["x"]
    return x.values.reshape(-1, x.sizes["dim"])


def redraw(folder: Path) -> list[Path]:
    """Draw a study's figures and report again, and return the files written."""
    results = Results(folder)
    cube = results.cube()
    return _draw(folder, cube, read_details(results, cube))


def _draw(folder: Path, cube: xr.Dataset, details: xr.Dataset) -> list[Path]:
    files, pictures = {}, {}
    for name, figure in draw_all(cube, details).items():
        pictures[name] = files[folder / "figures" / f"{name}.png"] = encode(figure, "png")
        files[folder / "figures" / f"{name}.pdf"] = encode(figure, "pdf")
    if cube.attrs["model"] == MODEL:
        found = json.loads(cube.attrs["concerns"])
        page = render_report(cube, pictures, comparison_table(cube), [], found, [])
    else:
        table, failures = results_table(cube), failed_cells(cube)
        page = render_report(cube, pictures, table, best_levels(cube), concerns(cube), failures)
    files[folder / "report.html"] = page.encode()
    for path, content in files.items():
        write_file(path, content)
    return list(files)
