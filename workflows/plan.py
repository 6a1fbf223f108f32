"""Compare a study with its folder: which chains are still to run, and what is damaged."""

from dataclasses import dataclass, field
from pathlib import Path

from daslice.study.spec import Study
from daslice.workflows.store.cell import Cell, cells_of
from daslice.workflows.store.cell_files import DamagedCell, read_record
from daslice.workflows.store.folder import Store
from daslice.workflows.store.stored_chain import StoredChain

_BYTES_A_CELL = 48_000  # metadata, the snapshot, and part-filled disk blocks


@dataclass
class Plan:
    study: Study
    chains: list[StoredChain] = field(default_factory=list)  # to run
    finished: int = 0
    longer: int = 0  # finished with more draws than are now asked for
    damaged: list[Path] = field(default_factory=list)
    superseded: list[Path] = field(default_factory=list)

    def draws(self, chain: StoredChain) -> int:
        """A chain that is already past the draws asked for stops where it is, plus one step."""
        return max(self.study.draws, chain.steps - self.study.burn_in + 1)

    def bytes_needed(self, dim: int, quantities: int) -> int:
        study = self.study
        states = -(-study.draws // study.thinning(study.draws, dim)) * dim
        controls = {label: study.variant(label).method.control_variates for label in study.samplers}
        return sum(
            8 * (states + study.draws * quantities * (1 + controls[chain.cell.sampler]))
            + _BYTES_A_CELL
            for chain in self.chains
        )


def make_plan(store: Store, study: Study) -> Plan:
    """Reads and checks the folder, and changes nothing."""
    plan, stored = Plan(study), store.finished()
    for cell in cells_of(study):
        draws, thin = _longest_whole(store, cell, stored.get(cell, []), plan)
        if draws >= study.draws:
            plan.finished += 1
            plan.longer += draws > study.draws
            continue
        chain = StoredChain(store, cell, study.burn_in, draws)
        chain.thin = thin
        if not chain.inspect_checkpoint():
            plan.damaged.append(store.checkpoints / cell.name)
        plan.chains.append(chain)
    return plan


def tidy(store: Store, plan: Plan) -> list[str]:
    """Clear the way for a plan, and say what was damaged."""
    notes = [
        f"{path.parent.name}/{path.name} is damaged. It is now in {store.set_aside(path)}, "
        "and is computed anew."
        for path in plan.damaged
    ]
    for path in plan.superseded:
        store.discard(path)
    for chain in plan.chains:
        chain.drop_stale_checkpoint()
    failed, to_run = store.failures(), {chain.cell for chain in plan.chains}
    for cell in cells_of(plan.study) if failed else []:
        if cell.name in failed and cell not in to_run:  # a longer chain, no longer asked for
            store.clear_failure(cell)
    return notes


def _longest_whole(store: Store, cell: Cell, lengths: list[int], plan: Plan) -> tuple[int, int]:
    """The draws and the thinning of the cell's longest undamaged copy."""
    for index, draws in enumerate(lengths):
        path = store.cells / cell.stored_name(draws)
        try:
            record = read_record(path, thorough=True)
        except DamagedCell:
            plan.damaged += [path] if path.exists() else []
        else:
            plan.superseded += [store.cells / cell.stored_name(n) for n in lengths[index + 1 :]]
            return draws, record["thin"]
    return 0, 1
