"""A user's own statistics: functions of one cell's traces."""

from collections.abc import Mapping
from pathlib import Path

from daslice.kernels.arrays import Arrays, as_number
from daslice.kernels.errors import DasliceError
from daslice.study.model.bundle import Bundle
from daslice.study.model.code import Code
from daslice.workflows.results.named import regrouped
from daslice.workflows.results.traces import as_dataset
from daslice.workflows.store.cell import Cell
from daslice.workflows.store.cell_files import UnusableCell, read_arrays
from daslice.workflows.store.folder import Store
from daslice.workflows.store.manifest import Manifest, Record
from daslice.workflows.store.statistics import Statistic, read_statistics, write_statistics


def update_statistics(
    store: Store, manifest: Manifest, records: Mapping[Cell, Record], bundles: Mapping[str, Bundle]
) -> dict[str, Statistic]:
    """Compute what the stored values lack. A statistic that is no longer given keeps its own."""
    statistics, keys = read_statistics(store), {record["key"] for record in records.values()}
    for name, bundle in bundles.items():
        old, function = statistics.get(name), bundle.identity["model"]
        known = old.values if old and old.function == function else {}
        statistics[name] = Statistic(function, {key: known[key] for key in keys & known.keys()})
    codes = {name: Code(bundle, owner="statistic") for name, bundle in bundles.items()}
    try:
        for cell, record in records.items():
            due = {
                n: code for n, code in codes.items() if record["key"] not in statistics[n].values
            }
            if due and (trace := _trace(store.cells / cell.stored_name(record["draws"]))):
                marked = manifest.mark(cell) | record
                for name, code in due.items():
                    add_value(statistics[name], code, cell, marked, trace)
    finally:
        if bundles:
            write_statistics(store, statistics)
    return statistics


def add_value(statistic: Statistic, code: Code, cell: Cell, record: Record, trace: Arrays) -> None:
    """An error is noted, and costs only this value."""
    own = {name: values.copy() for name, values in trace.items()}  # it may change them
    traces = regrouped(as_dataset(cell, [cell.seed], [record], [own]))
    try:
        with code.active():
            statistic.values[record["key"]] = as_number(code.value(traces), "a statistic")
    except DasliceError as error:
        statistic.error = statistic.error or f"{cell}: {error}"


def _trace(path: Path) -> Arrays | None:
    try:
        return read_arrays(str(path), ("f", "x", "control"))[1]
    except UnusableCell:  # one that the last run did not ask for; `status` names it
        return None
