"""One study from several of the same model."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import NamedTuple

import xarray as xr

from daslice.kernels.errors import InputError, SweepError
from daslice.workflows.derived import write_details, write_summary
from daslice.workflows.results.reader import study_folders
from daslice.workflows.store.cell import Cell
from daslice.workflows.store.cell_files import UnusableCell, copy_cell
from daslice.workflows.store.folder import Store
from daslice.workflows.store.joining import as_a_list, differences, joined, stored_manifest
from daslice.workflows.store.manifest import Manifest, Record, read_manifest, write_manifest
from daslice.workflows.store.statistics import Statistic, read_statistics, write_statistics
from daslice.workflows.store.stored_cells import read_outcomes


class Merged(NamedTuple):
    cube: xr.Dataset
    details: xr.Dataset
    notes: list[str]  # on what was left out


class _Source(NamedTuple):
    store: Store
    manifest: Manifest


@contextmanager
def merged_into(out: Store, stores: Sequence[Store]) -> Iterator[Merged]:
    """`out` may hold such a study already. It is locked inside, and the others are only read."""
    if inside := _studies_inside(out):
        raise InputError(f"{out.location} must be the merged study's own folder.{inside}")
    with ExitStack() as stack:
        others = {store.path.resolve(): store for store in stores}
        others.pop(out.path.resolve(), None)
        for store in others.values():
            stack.enter_context(store.opened())
        sources = list(map(_source, others.values()))
        if sources:
            _joined_manifest(sources)  # so that a refusal leaves no folder behind
        stack.enter_context(out.locked())
        own = stored_manifest(out) if sources else _source(out).manifest
        sources = [_Source(out, own), *sources] if own else sources
        manifest = replace(
            _joined_manifest(sources), has_unmarked_cells=bool(own and own.has_unmarked_cells)
        )
        write_manifest(out, manifest)
        notes = _copy_cells(sources, out, manifest) + _join_statistics(sources, out)
        cube = write_summary(out, manifest, {})
        yield Merged(cube, write_details(out, cube), notes)


def _source(store: Store) -> _Source:
    manifest = read_manifest(store)
    if manifest is None or not store.cells.is_dir():
        raise InputError(
            f"{store.location} is not the results folder of a study, with its study.json and "
            f"cells.{_studies_inside(store)}"
        )
    return _Source(store, manifest)


def _studies_inside(store: Store) -> str:
    names = [path.name for path in study_folders(store.path) if path != store.path]
    return f" It holds the studies {', '.join(names)}." if names else ""


def _joined_manifest(sources: list[_Source]) -> Manifest:
    """It asks for the whole grid, at the least of the studies' lengths."""
    whole = sources[0].manifest
    for store, manifest in sources[1:]:
        if changes := differences(whole, manifest):
            raise SweepError(
                f"{store.location} holds another study than {sources[0].store.location}, so they "
                f"cannot be merged. What differs:\n{as_a_list(changes)}Nothing was changed."
            )
        whole = replace(joined(whole, manifest), clock=whole.clock)
    grid, studies = whole.grid, [source.manifest.study for source in sources]
    keys = {
        **grid._asdict(),
        "draws": min(study["draws"] for study in studies),
        "methods": {label: table for one in studies for label, table in one["methods"].items()},
    }
    return replace(whole, asked=grid, study=studies[0] | keys)


def _copy_cells(sources: list[_Source], out: Store, manifest: Manifest) -> list[str]:
    """Of a cell that several have, the longest is taken, and of equal ones the first."""
    taken: dict[Cell, Record] = {}
    errors: dict[Cell, str] = {}
    notes, repeated = [], set()
    for store, own in sources:
        outcomes = read_outcomes(store, own)
        errors |= outcomes.errors
        for cell, record in outcomes.records.items():
            earlier = taken.get(cell)
            if earlier and earlier["key"] != record["key"]:
                repeated.add(cell)
            if earlier and earlier["draws"] >= record["draws"]:
                continue
            try:
                if store is not out:
                    path = store.cells / cell.stored_name(record["draws"])
                    copy_cell(path, out, manifest.mark(cell))
            except UnusableCell as error:
                errors[cell] = str(error)
                continue
            if earlier:
                out.discard(out.cells / cell.stored_name(earlier["draws"]))
            taken[cell] = record
            out.clear_failure(cell)
    for cell in errors.keys() - taken.keys():
        out.record_failure(cell, errors[cell])
    if repeated:
        notes.append(
            f"{len(repeated):,} cells have other draws in different studies, such as "
            f"{min(repeated, key=str)}. The longest of each is kept, or else the first."
        )
    return notes


def _join_statistics(sources: list[_Source], out: Store) -> list[str]:
    statistics: dict[str, Statistic] = {}
    notes = []
    for store, _ in sources:
        for name, statistic in read_statistics(store).items():
            first = statistics.setdefault(name, statistic)
            if first.function == statistic.function:
                first.values |= statistic.values
            else:
                notes.append(
                    f"The statistic {name} is another function in {store.location}, so it is NaN "
                    "for that study's cells. Run the merged study with it to fill them in."
                )
    if statistics:
        write_statistics(out, statistics)
    return notes
