"""Where a stored sweep stands."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from daslice.study.spec import Study, parse_study
from daslice.workflows.plan import make_plan
from daslice.workflows.results.reader import Results
from daslice.workflows.store.cell import Cell, cells_of


@dataclass(frozen=True)
class Status:
    cube: xr.Dataset
    begun: list[tuple[Cell, float]]  # with the share of their steps that is stored
    waiting: int
    failed: list[tuple[Cell, str]]
    damaged: list[str]


def failed_cells(cube: xr.Dataset, study: Study | None = None) -> list[tuple[Cell, str]]:
    """The cells with an error; only those that `study` asks for, if it is given."""
    samplers, levels, seeds = (cube[dim].values.tolist() for dim in ("sampler", "h", "seed"))
    errors = cube["error"].values
    failed = [
        (Cell(samplers[i], levels[j], seeds[k]), errors[i, j, k])
        for i, j, k in np.argwhere(errors != "")
    ]
    if study is None or not failed:
        return failed
    wanted = set(cells_of(study))
    return [(cell, error) for cell, error in failed if cell in wanted]


def read_status(results: Results) -> Status:
    """Checks every file of the cells that the last run asked for."""
    cube = results.cube()
    failed = failed_cells(cube)
    manifest = results.store.manifest() if results.store and results.has_cells else None
    if results.store is None or manifest is None:
        return Status(cube, [], int((~cube["done"] & (cube["error"] == "")).sum()), failed, [])
    study = parse_study(manifest["study"], str(results.store.manifest_path))
    plan, excluded = make_plan(results.store, study), {cell for cell, _ in failed}
    chains = [chain for chain in plan.chains if chain.cell not in excluded]
    begun = [(c.cell, c.steps / (study.burn_in + plan.draws(c))) for c in chains if c.steps]
    damaged = [f"{path.parent.name}/{path.name}" for path in plan.damaged]
    return Status(cube, begun, len(chains) - len(begun), failed, damaged)
