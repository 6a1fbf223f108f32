"""The finished cells of a folder, as far as they are whole and belong to its study."""

from pathlib import Path
from typing import NamedTuple

from daslice.workflows.store.cell import Cell
from daslice.workflows.store.cell_files import FOREIGN, DamagedCell, UnusableCell, read_record
from daslice.workflows.store.folder import Store
from daslice.workflows.store.manifest import Manifest, Record


class Outcomes(NamedTuple):
    """Of the cells that have any. A cell that failed to grow longer has both."""

    records: dict[Cell, Record]
    errors: dict[Cell, str]


def own_record(path: Path, manifest: Manifest, cell: Cell, thorough: bool = False) -> Record:
    """Raises `UnusableCell`."""
    record = read_record(path, thorough)
    if not manifest.is_own(cell, record.get("origin")):
        raise UnusableCell(path, FOREIGN)
    return record


def read_outcomes(store: Store, manifest: Manifest) -> Outcomes:
    finished, failures, found = store.finished(), store.failures(), Outcomes({}, {})
    for cell in manifest.grid.cells():
        if (name := cell.name) in failures:
            found.errors[cell] = failures[name]
        try:
            if record := _longest(store, manifest, cell, finished.get(name, [])):
                found.records[cell] = record
        except UnusableCell as error:
            found.errors[cell] = str(error)
    return found


def _longest(store: Store, manifest: Manifest, cell: Cell, lengths: list[int]) -> Record | None:
    if not lengths:
        return None
    path = store.cells / cell.stored_name(lengths[0])
    try:
        return own_record(path, manifest, cell)
    except DamagedCell:
        if path.exists():
            raise
        # A running sweep has just extended it.
        return _longest(store, manifest, cell, store.finished().get(cell.name, []))
