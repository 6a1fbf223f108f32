"""`daslice.run`: a sweep from the first check to the report."""

import warnings
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import xarray as xr

from daslice._prepare import Prepared, prepare
from daslice._progress import SweepBar
from daslice._publish import publish
from daslice._terminal import Terminal
from daslice.kernels.errors import DasliceWarning
from daslice.study.problem import Problem
from daslice.workflows.cluster.where import DEFAULT_WAIT, Where
from daslice.workflows.results.concerns import concerns
from daslice.workflows.status import failed_cells
from daslice.workflows.studies import run_studies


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
    cubes = {}
    with closing(run_studies(parts, out, where, _Onlooker(terminal))) as outcomes:
        for part, folder, cube, details in outcomes:
            publish(folder, cube, details, drawn=part is None or part.compared_in is None)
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
