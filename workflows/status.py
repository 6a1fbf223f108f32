"""Where a stored sweep stands."""

from dataclasses import dataclass

import xarray as xr

from daslice.study.spec import Study
from daslice.workflows.plan import make_plan
from daslice.workflows.results.concerns import concerns
from daslice.workflows.results.cube import grid_of
from daslice.workflows.results.reader import Results
from daslice.workflows.store.cell import Cell, Grid


@dataclass(frozen=True)
class Status:
    cube: xr.Dataset
    begun: list[tuple[Cell, float]]  # with the share of their steps that is stored
    waiting: int
    failed: list[tuple[Cell, str]]
    unusable: list[str]


def failed_cells(cube: xr.Dataset, study: Study | None = None) -> list[tuple[Cell, str]]:
    """The cells with an error; only those that `study` asks for, if it is given."""
    errors = cube["error"].transpose(*cube["done"].dims).values.flat
    failed = [pair for pair in zip(grid_of(cube).cells(), errors, strict=True) if pair[1]]
    if study is None or not failed:
        return failed
    wanted = set(Grid.of(study).cells())
    return [(cell, error) for cell, error in failed if cell in wanted]


def warnings_of(cube: xr.Dataset, study: Study | None = None) -> list[str]:
    """The first failures, and the reasons not to trust the rest."""
    failures = [f"{cell} failed: {error}" for cell, error in failed_cells(cube, study)]
    return [*failures[:5], *concerns(cube)]


def read_status(results: Results) -> Status:
    """Checks every file of the cells that the last run asked for."""
    cube = results.cube()
    failed, manifest = failed_cells(cube), results.manifest()
    if results.store is None or manifest is None:
        return Status(cube, [], int((~cube["done"] & (cube["error"] == "")).sum()), failed, [])
    plan, excluded = make_plan(results.store, manifest), {cell for cell, _ in failed}
    chains = [chain for chain in plan.chains if chain.cell not in excluded]
    begun = [(chain.cell, chain.steps / plan.steps(chain)) for chain in chains if chain.is_begun]
    unusable = [f"{path.parent.name}/{path.name} {fault}" for path, fault in plan.unusable.items()]
    return Status(cube, begun, len(chains) - len(begun), failed, unusable)
