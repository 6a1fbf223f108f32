"""`daslice.run`: a sweep from the first check to the report."""

import shutil
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr
from distributed import Client

from daslice._prepare import Prepared, prepare
from daslice._progress import SweepBar
from daslice._publish import publish_comparisons, publish_study
from daslice._terminal import Terminal
from daslice.kernels.errors import DasliceWarning, InputError, SweepError
from daslice.kernels.method import check_count
from daslice.study.problem import Problem
from daslice.workflows.cluster.connect import local_cluster, remote_cluster
from daslice.workflows.cluster.watch import DEFAULT_WAIT, ClusterWatch
from daslice.workflows.plan import Plan, make_plan, tidy
from daslice.workflows.results.concerns import concerns
from daslice.workflows.results.cube import build_cube
from daslice.workflows.results.reader import DETAILS, SUMMARY, write_dataset
from daslice.workflows.status import failed_cells
from daslice.workflows.store.folder import Store
from daslice.workflows.store.manifest import updated_manifest, write_manifest
from daslice.workflows.sweep import Sweep

_SECONDS_BETWEEN_SUMMARIES = 60


@dataclass(frozen=True)
class Where:
    """Which cluster to use."""

    workers: int | None = None
    scheduler: str | Path | None = None
    client: Client | None = None
    wait: float = DEFAULT_WAIT

    def __post_init__(self) -> None:
        if sum(given is not None for given in (self.workers, self.scheduler, self.client)) > 1:
            raise InputError("give only one of workers, scheduler and client")
        if self.workers is not None:
            check_count("workers", self.workers, 1)
        if not self.wait >= 0:
            raise InputError(f"wait must be a number of seconds, not {self.wait}")

    @contextmanager
    def connected(self, cells: int) -> Iterator[Client]:
        if self.client is not None:
            yield self.client
        elif self.scheduler is not None:
            with remote_cluster(self.scheduler) as client:
                yield client
        else:
            with local_cluster(self.workers, cells) as client:
                yield client


def run(
    study: str | Path | Problem,
    out: str | Path = "results",
    *,
    name: str | None = None,
    scale: str = "quick",
    data: str | Path | None = None,
    engine: str = "compiled",
    workers: int | None = None,
    scheduler: str | Path | None = None,
    client: Any = None,
    wait: float = DEFAULT_WAIT,
    progress: bool = True,
    **keys: Any,
) -> Any:
    """Run what is missing of a study, store it in out/<name>, and return its cube.

    `study` is a built-in name, a TOML file or a `Problem`. `keys` are those of a study file, and
    override it; a Problem needs at least h and h_ref. "paper" and "beyond" return a dict of cubes.
    Cells that fail hold NaN and done = False, with a warning.
    """
    where, terminal = Where(workers, scheduler, client, wait), Terminal(quiet=not progress)
    parts = prepare(study, name, scale, data, engine, keys)
    cubes = run_parts(parts, Path(out), where, terminal, lambda part, cube: None)
    for part in parts:
        cube = cubes[part.name]
        failures = [f"{cell} failed: {error}" for cell, error in failed_cells(cube, part.study)]
        for text in [*failures[:5], *concerns(cube)]:
            warnings.warn(text, DasliceWarning, stacklevel=2)
    return cubes if len(parts) > 1 else cubes[parts[0].name]


def run_parts(
    parts: list[Prepared],
    out: Path,
    where: Where,
    terminal: Terminal,
    show: Callable[[Prepared, xr.Dataset], None],
) -> dict[str, xr.Dataset]:
    stores, cubes = [Store(out.expanduser() / part.name) for part in parts], {}
    with ExitStack() as stack:
        for store in stores:
            stack.enter_context(store.locked())
        planned = [plan_part(part, store) for part, store in zip(parts, stores, strict=True)]
        cells, client = sum(len(plan.chains) for _, plan in planned), None
        for part, store, (manifest, plan) in zip(parts, stores, planned, strict=True):
            terminal.plan(part, plan, store)
            _check_disk(part, plan, store)
            write_manifest(store, manifest)
            for note in tidy(store, plan):
                terminal.warn(note)
            if plan.chains:
                client = client or stack.enter_context(where.connected(cells))
                _sweep(part, store, manifest, plan, client, where.wait, terminal)
            cubes[part.name] = publish_study(store)
            show(part, cubes[part.name])
        if len(parts) > 1 and parts[0].name.startswith("beyond/"):
            terminal.comparisons(publish_comparisons(Store(stores[0].path.parent), parts, cubes))
    return cubes


def plan_part(part: Prepared, store: Store) -> tuple[dict[str, Any], Plan]:
    return updated_manifest(store, part.name, part.study, part.model), make_plan(store, part.study)


def _check_disk(part: Prepared, plan: Plan, store: Store) -> None:
    needed = plan.bytes_needed(len(part.model.problem.x0), len(part.model.quantities.names))
    free = shutil.disk_usage(store.path).free
    if needed > free:
        raise SweepError(
            f"the disk is too full: {part.name} needs about {needed / 1e6:,.1f} MB, and "
            f"{store.path} has {free / 1e6:,.1f} MB free. Free some space or choose another --out."
        )


def _sweep(
    part: Prepared,
    store: Store,
    manifest: dict[str, Any],
    plan: Plan,
    client: Client,
    wait: float,
    terminal: Terminal,
) -> None:
    def write_summary() -> None:
        write_dataset(store, SUMMARY, build_cube(store, manifest))

    store.discard(store.path / DETAILS)
    bar = SweepBar(part.name, len(plan.chains), not terminal.quiet)
    sweep = Sweep(store, manifest["name"], plan, part.model, ClusterWatch(client, wait, bar.note))
    due = 0.0
    try:
        for progress in sweep.run():
            bar.progress(*progress)
            if (began := time.monotonic()) > due:
                write_summary()
                # At most a hundredth of the driver's time, however large the grid.
                due = began + max(_SECONDS_BETWEEN_SUMMARIES, 100 * (time.monotonic() - began))
    except BaseException:
        sweep.stop()
        with suppress(SweepError):
            write_summary()
        raise
    finally:
        bar.close()
