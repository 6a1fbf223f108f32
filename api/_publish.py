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
from daslice.workflows.results.details import read_details
from daslice.workflows.results.reader import SUMMARY, Results
from daslice.workflows.status import failed_cells
from daslice.workflows.store.folder import write_file


def redraw(folder: Path) -> list[Path]:
    """Draw a study's figures and report again, and return the files written."""
    results = Results(folder)
    cube = results.cube()
    above = folder.resolve().parent
    is_compared = (above / SUMMARY).exists() and not Results(above).has_cells
    return publish(folder, cube, read_details(results, cube), not is_compared)


def publish(folder: Path, cube: xr.Dataset, details: xr.Dataset, drawn: bool) -> list[Path]:
    """The parts of a compared group are not drawn: they share the group's figure."""
    files, pictures = {}, {}
    for name, figure in (draw_all(cube, details) if drawn else {}).items():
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
