"""`daslice.run` and `daslice.delayed`: a sweep from the first check to its cube."""

import warnings
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import xarray as xr
from dask.delayed import Delayed

from daslice._prepare import Source, prepare
from daslice._progress import SweepBar
from daslice._publish import publish_if_stale
from daslice._terminal import Terminal
from daslice.kernels.errors import DasliceWarning, InputError
from daslice.study.prepared import Prepared
from daslice.workflows.cluster.where import DEFAULT_WAIT, Where
from daslice.workflows.status import warnings_of
from daslice.workflows.studies import Out, run_studies


def run(
    study: Source,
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
    storage_options: dict[str, Any] | None = None,
    **keys: Any,
) -> Any:
    """Run what is missing of a study, store it in out/<name>, and return its cube.

    Args:
        study: a built-in name, a TOML file, a `Problem`, or a function that builds one. The last
            two need at least the keys h and h_ref.
        out: a folder, or an fsspec URL with its `storage_options`.
        keys: those of a study file, which they override. Among them are these.

            - over: further axes, as {"noise": [0.1, 1]}. Each is an argument of the function
              that builds the model, or an option of a sampler. A dict gives values by label.
            - methods: your own samplers, as {"mine": {"step": step}} or {"chain": chain}.
            - statistics: functions of one cell's traces, by their names in the cube.
            - figures: False skips them.

    Returns:
        The cube; for "paper" and "beyond", a dict of cubes. Cells that fail hold NaN and
        done = False, with a warning.
    """
    where, terminal = Where(workers, scheduler, client, wait), Terminal(quiet=not progress)
    location = Out(out, storage_options)
    parts = prepare(study, name, scale, data, engine, keys, location)
    cubes = run_parts(parts, location, where, terminal, lambda part, cube: None)
    for part in parts:
        for text in warnings_of(cubes[part.name], part.study):
            warnings.warn(text, DasliceWarning, stacklevel=2)
    return cubes if len(parts) > 1 else cubes[parts[0].name]


def delayed(
    study: Source,
    *,
    name: str | None = None,
    scale: str = "quick",
    data: str | Path | None = None,
    engine: str = "compiled",
    **keys: Any,
) -> Delayed:
    """A study as a lazy `dask.delayed`, with a task for each cell. `compute()` gives the cube.

    Takes a study as `run` does, checks it at once, and makes the same draws on any scheduler.
    Nothing is stored, so an interrupted computation starts again.
    """
    from daslice.workflows.graph import study_graph  # imports Dask's scheduler

    parts = prepare(study, name, scale, data, engine, keys)
    if len(parts) > 1:
        raise InputError(f"{study} is several studies: name one of them")
    return study_graph(parts[0])


def run_parts(
    parts: list[Prepared],
    out: Out,
    where: Where,
    terminal: Terminal,
    show: Callable[[Prepared, xr.Dataset], None],
) -> dict[str, xr.Dataset]:
    cubes, has_figures = {}, parts[0].study.figures
    with closing(run_studies(parts, out, where, _Onlooker(terminal))) as outcomes:
        for part, store, cube, details in outcomes:
            # The parts of a compared group share the group's figure.
            publish_if_stale(store, cube, details, has_figures and not (part and part.compared_in))
            if part is None:
                terminal.comparisons(cube)
            else:
                cubes[part.name] = cube
                show(part, cube)
    return cubes


class _Onlooker:
    def __init__(self, terminal: Terminal) -> None:
        self.plan, self.warn, self._shown = terminal.plan, terminal.warn, not terminal.quiet

    def bar(self, name: str, cells: int) -> SweepBar:
        return SweepBar(name, cells, self._shown)
