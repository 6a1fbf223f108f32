"""A study as one Dask graph: a task for each cell, and one that reduces them to the cube.

The tasks take and give bytes, so that a scheduler or worker without daslice can still say so.
"""

import math
import pickle
import uuid
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import dask
import distributed
import xarray as xr
from dask.delayed import Delayed

from daslice.kernels.arrays import Arrays
from daslice.kernels.chain import join
from daslice.kernels.errors import DasliceWarning, SweepError
from daslice.kernels.target.failures import Crashed
from daslice.study.model.code import Code
from daslice.study.prepared import Prepared
from daslice.workflows.cell_job import errand_for
from daslice.workflows.cluster.evaluator import shipment_of, tell
from daslice.workflows.cluster.fork_server import warm_server
from daslice.workflows.cluster.inside import Raised, Shipment, Surroundings
from daslice.workflows.cluster.machine import installation
from daslice.workflows.cluster.process import ModelProcess
from daslice.workflows.cluster.processes import Processes
from daslice.workflows.cluster.segment import Errand, advance_cell
from daslice.workflows.cluster.tasks import TaskName, portable
from daslice.workflows.results.cube import build_cube
from daslice.workflows.results.own_statistics import add_value
from daslice.workflows.status import warnings_of
from daslice.workflows.store.cell import Cell
from daslice.workflows.store.joining import check_baselines
from daslice.workflows.store.manifest import Manifest, Record, manifest_of
from daslice.workflows.store.record import summarise
from daslice.workflows.store.statistics import Statistic
from daslice.workflows.store.stored_cells import Outcomes


class _Shared(NamedTuple):
    """What all cells need."""

    shipment: Shipment
    timeout: float | None
    has_statistics: bool
    installation: str  # of the driver


class _CellTask(NamedTuple):
    cell: Cell
    errand: Errand
    thin: int
    mark: Record


class _CellResult(NamedTuple):
    cell: Cell
    record: Record | None
    error: str
    statistics: dict[str, Statistic]


def study_graph(part: Prepared) -> Delayed:
    study, manifest, token = part.study, manifest_of(part), uuid.uuid4().hex
    check_baselines(manifest, study.samplers)
    shipment = shipment_of(part.packed(), study.threads)
    if part.statistics:  # their job is in this module
        shipment = replace(shipment, imports=f"{shipment.imports} {__name__}")
    shared = _Shared(shipment, study.timeout, bool(part.statistics), installation())
    code_key = TaskName(f"{part.name}-model", "").key(token)[0]
    code = dask.delayed(pickle.dumps(shared), name=code_key, traverse=False)
    run, cells = dask.delayed(portable(run_cell)), []
    for number, cell in enumerate(manifest.grid.cells()):
        thin = study.thinning(study.draws, part.facts_at(cell.point).dim)
        errand = errand_for(part, part.name, cell, study.draws, thin)
        task = pickle.dumps(_CellTask(cell, errand, thin, manifest.mark(cell)))
        key = TaskName(f"{part.name}-{cell.sampler}", errand.label).key(token, number)
        cells.append(run(code, task, dask_key_name=key))
    description = pickle.dumps((manifest, list(part.statistics)))
    cube_key = TaskName(f"{part.name}-cube", "").key(token)[0]
    return dask.delayed(portable(reduce_to_cube))(description, cells, dask_key_name=cube_key)


def run_cell(pickled_shared: bytes, pickled_task: bytes) -> bytes:
    """The model gets a process of its own, as in `run`, so it need not be thread-safe."""
    shared: _Shared = pickle.loads(pickled_shared)
    if shared.installation != installation():
        raise SweepError(
            f"a worker has daslice version {installation()}, but the graph was made by version "
            f"{shared.installation}. Install the same version on both."
        )
    request = pickle.dumps((_steer_cell, (pickle.loads(pickled_task), shared.has_statistics)))
    with (
        warm_server("") as server,
        closing(Processes(shared.shipment, shared.timeout, tell, server)) as processes,
    ):
        return pickle.dumps(processes.run(request))


def reduce_to_cube(description: bytes, results: list[bytes]) -> xr.Dataset:
    manifest: Manifest
    manifest, names = pickle.loads(description)
    outcomes, statistics = Outcomes({}, {}), {name: Statistic(None) for name in names}
    for result in map(pickle.loads, results):
        if result.record:
            outcomes.records[result.cell] = result.record
        outcomes.errors[result.cell] = result.error
        for name, own in result.statistics.items():
            statistics[name].values |= own.values
            statistics[name].error = statistics[name].error or own.error
    cube = build_cube(manifest, outcomes, statistics)
    for text in warnings_of(cube):
        distributed.warn(text, DasliceWarning)  # from a worker, it reaches the client
    return cube


def _steer_cell(process: ModelProcess, task: _CellTask, has_statistics: bool) -> _CellResult:
    segment = advance_cell(process, task.errand, None, math.inf)
    if segment.error is not None or segment.snapshot is None:
        return _CellResult(task.cell, None, str(segment.error), {})
    trace = join(segment.traces)
    record = summarise(trace, task.thin, segment.costs, segment.snapshot) | task.mark
    record["key"] = task.cell.name
    if not has_statistics:
        return _CellResult(task.cell, record, "", {})
    try:
        job = f"{__name__}:{statistics_of_cell.__name__}"
        found = process.call(job, (task.cell, record, trace), task.errand.label)
    except (Raised, Crashed) as error:
        return _CellResult(task.cell, record, f"its statistics failed: {error}", {})
    return _CellResult(task.cell, record, "", found)


def statistics_of_cell(
    here: Surroundings, cell: Cell, record: Record, trace: Arrays
) -> dict[str, Statistic]:
    """A job of the model's process, since loading a user's files changes the working folder."""
    found = {}
    for name, bundle in here.subject.packed.statistics.items():
        found[name] = Statistic(None)
        add_value(found[name], Code(bundle, owner="statistic"), cell, record, trace)
    return found
