"""Derive from stored results what people look at: figures and the report."""

import json
from pathlib import Path

import xarray as xr

from daslice.figures.catalogue import draw_all
from daslice.figures.report import render_report
from daslice.figures.style import encode
from daslice.figures.tables import best_levels, comparison_table, results_table
from daslice.workflows.results.comparisons import MODEL
from daslice.workflows.results.concerns import concerns
from daslice.workflows.results.cube import digest_of
from daslice.workflows.results.details import read_details
from daslice.workflows.results.reader import SUMMARY, Results
from daslice.workflows.status import failed_cells
from daslice.workflows.store.folder import Store

_PUBLISHED = ".published.json"  # which cube the files show; it is written after them


def redraw(folder: str | Path) -> list[str]:
    """Draw a study's figures and report again, and return the files written."""
    results, is_compared = Results(folder), False
    cube = results.cube()
    if results.store:
        above = results.store.path.resolve().parent
        is_compared = (above / SUMMARY).exists() and not Results(above).has_cells
    names = _publish(results, cube, read_details(results, cube), not is_compared)
    return [results.below(name) if results.is_url else str(Path(folder, name)) for name in names]


def publish_if_stale(store: Store, cube: xr.Dataset, details: xr.Dataset, drawn: bool) -> None:
    results, digest = Results(store.location, store.storage_options), digest_of(cube)
    try:
        last = json.loads(results.read(_PUBLISHED))
        is_current = last["cube"] == digest and (last["drawn"] or not drawn)
        if is_current and all(map(results.has, last["files"])):
            return
    except (OSError, ValueError, KeyError, TypeError):
        pass
    names = _publish(results, cube, details, drawn)
    results.write(_PUBLISHED, json.dumps({"cube": digest, "drawn": drawn, "files": names}).encode())


def _publish(results: Results, cube: xr.Dataset, details: xr.Dataset, drawn: bool) -> list[str]:
    files, pictures = {}, {}
    for name, figure in (draw_all(cube, details) if drawn else {}).items():
        pictures[name] = files[f"figures/{name}.png"] = encode(figure, "png")
        files[f"figures/{name}.pdf"] = encode(figure, "pdf")
    if cube.attrs["model"] == MODEL:
        found = json.loads(cube.attrs["concerns"])
        page = render_report(cube, pictures, comparison_table(cube), [], found, [])
    else:
        table, failures = results_table(cube), failed_cells(cube)
        page = render_report(cube, pictures, table, best_levels(cube), concerns(cube), failures)
    files["report.html"] = page.encode()
    for name, content in files.items():
        results.write(name, content)
    return list(files)
