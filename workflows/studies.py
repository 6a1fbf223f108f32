"""Run studies: lock their folders, plan, sweep what is missing, and derive the datasets."""

import functools
import shutil
import time
from collections.abc import Generator
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import xarray as xr

from daslice.kernels.arrays import Array
from daslice.kernels.errors import SweepError, option
from daslice.study.paper_costs import has_paper_costs, numpy_costs
from daslice.study.prepared import Prepared
from daslice.study.references import reference_mean
from daslice.workflows.cluster.evaluator import open_evaluator
from daslice.workflows.cluster.where import Where
from daslice.workflows.derived import write_details, write_summary
from daslice.workflows.plan import Plan, make_plan, tidy
from daslice.workflows.results.comparisons import compare
from daslice.workflows.results.reader import DETAILS, SUMMARY, Results, write_dataset
from daslice.workflows.results.traces import read_traces
from daslice.workflows.store.folder import Store
from daslice.workflows.store.joining import updated_manifest
from daslice.workflows.store.manifest import Manifest, write_manifest
from daslice.workflows.store.remote import open_store
from daslice.workflows.sweep import Sweep

_SECONDS_BETWEEN_SUMMARIES = 60


class Bar(Protocol):
    def progress(self, finished: int, share_done: float, seconds_left: float | None) -> None: ...
    def note(self, text: str) -> None: ...
    def close(self) -> None: ...


class Onlooker(Protocol):
    def plan(self, part: Prepared, plan: Plan, store: Store) -> None: ...
    def warn(self, text: str) -> None: ...
    def bar(self, name: str, cells: int) -> Bar: ...


class Out(NamedTuple):
    """The folder or URL that holds studies by their names."""

    location: str | Path
    storage_options: dict[str, Any] | None = None

    def store(self, name: str) -> Store:
        return open_store(self.location, name, self.storage_options)


class Outcome(NamedTuple):
    part: Prepared | None  # None for the comparison of a group
    store: Store
    cube: xr.Dataset
    details: xr.Dataset


def plan_study(part: Prepared, store: Store) -> Plan:
    """Nothing is written."""
    return make_plan(store, updated_manifest(store, part))


def run_studies(
    parts: list[Prepared], out: Out, where: Where, onlooker: Onlooker
) -> Generator[Outcome, None, None]:
    """Yields each part as it is finished. Close it, so that the locks and the cluster are freed."""
    with ExitStack() as stack:
        stores, outcomes = [out.store(part.name) for part in parts], []
        for store in stores:
            stack.enter_context(store.locked())
        plans = list(map(plan_study, parts, stores))
        cells, client = sum(len(plan.chains) for plan in plans), None
        for part, store, plan in zip(parts, stores, plans, strict=True):
            onlooker.plan(part, plan, store)
            _check_disk(part, plan, store)
            plan.manifest = _with_numpy_costs(plan.manifest, part)
            write_manifest(store, plan.manifest)
            for note in tidy(store, plan):
                onlooker.warn(note)
            if plan.chains:
                client = client or stack.enter_context(where.connected(cells))
                bar = onlooker.bar(part.name, len(plan.chains))
                _sweep(part, store, plan, Where(client=client, wait=where.wait), bar)
            cube = write_summary(store, plan.manifest, part.statistics)
            outcomes.append(Outcome(part, store, cube, write_details(store, cube)))
            yield outcomes[-1]
        if group := parts[0].compared_in:
            yield _compare(out.store(group), group, parts, outcomes)


def _check_disk(part: Prepared, plan: Plan, store: Store) -> None:
    needed, free = plan.bytes_needed(part), shutil.disk_usage(store.path).free
    if needed > free:
        raise SweepError(
            f"the disk is too full: {part.name} needs about {needed / 1e6:,.1f} MB, and "
            f"{store.path} has {free / 1e6:,.1f} MB free. Free some space or choose another "
            f"{option('out')}."
        )


def _with_numpy_costs(manifest: Manifest, part: Prepared) -> Manifest:
    """Kept, so that results stay as they are. With a new level, all are timed together again."""
    keys = list(map(repr, manifest.grid.h))
    if not has_paper_costs(part) or manifest.numpy_costs.keys() >= set(keys):
        return manifest
    costs = numpy_costs(part, manifest.grid.h)
    return replace(manifest, numpy_costs=dict(zip(keys, costs, strict=True)))


def _sweep(part: Prepared, store: Store, plan: Plan, where: Where, bar: Bar) -> None:
    store.discard(store.path / DETAILS)
    study, due = part.study, 0.0
    try:
        with open_evaluator(
            part.packed(), where=where, timeout=study.timeout, threads=study.threads, note=bar.note
        ) as evaluator:
            for progress in Sweep(store, plan, part, evaluator).run():
                bar.progress(*progress)
                if (began := time.monotonic()) > due:
                    write_summary(store, plan.manifest, {})
                    # At most a hundredth of the driver's time, however large the grid.
                    due = began + max(_SECONDS_BETWEEN_SUMMARIES, 100 * (time.monotonic() - began))
    except BaseException:
        with suppress(SweepError):
            write_summary(store, plan.manifest, {})
        raise
    finally:
        bar.close()


def _compare(store: Store, group: str, parts: list[Prepared], outcomes: list[Outcome]) -> Outcome:
    cubes, references = {}, {}
    for part, outcome in zip(parts, outcomes, strict=True):
        name = Path(part.name).name
        cubes[name] = outcome.cube
        references[name] = reference_mean(part.model, functools.partial(_states, outcome))
    summary = compare(group, cubes, references)
    with store.locked():
        write_dataset(store, SUMMARY, summary)
    return Outcome(None, store, summary, xr.Dataset())


def _states(outcome: Outcome) -> Array:
    cube, sampler = outcome.cube, str(outcome.cube["sampler"].values[-1])
    x = read_traces(Results(outcome.store.path), cube, sampler, cube.attrs["h_ref"])["x"]
    return x.values.reshape(-1, x.sizes["dim"])
