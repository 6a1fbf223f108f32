"""Compare a study with its folder: which chains are still to run, and what is of no use."""

from dataclasses import dataclass, field
from pathlib import Path

from daslice.study.prepared import Prepared
from daslice.workflows.store.cell import Cell
from daslice.workflows.store.cell_files import UnusableCell
from daslice.workflows.store.folder import Store
from daslice.workflows.store.manifest import Manifest
from daslice.workflows.store.stored_cells import own_record
from daslice.workflows.store.stored_chain import StoredChain, stored_chain

_BYTES_A_CELL = 48_000  # metadata, the snapshot, and part-filled disk blocks


@dataclass
class Plan:
    manifest: Manifest
    chains: list[StoredChain] = field(default_factory=list)  # to run
    finished: int = 0
    longer: int = 0  # finished with more draws than are now asked for
    unusable: dict[Path, str] = field(default_factory=dict)  # with what is wrong
    superseded: list[Path] = field(default_factory=list)

    def steps(self, chain: StoredChain) -> int:
        """A chain that is already past the draws asked for stops where it is, plus one step."""
        study = self.manifest.study
        return max(study["burn_in"] + study["draws"], chain.steps + 1)

    def bytes_needed(self, part: Prepared) -> int:
        study, total = part.study, 0
        for chain in self.chains:
            facts = part.facts_at(chain.cell.point)
            method = study.variant(chain.cell.sampler, chain.cell.point).method
            series = len(facts.quantities) * (2 if method and method.control_variates else 1)
            states = -(-study.draws // study.thinning(study.draws, facts.dim))
            total += 8 * (states * facts.dim + study.draws * series) + _BYTES_A_CELL
        return total


def make_plan(store: Store, manifest: Manifest) -> Plan:
    """Reads and checks the cells that the manifest asks for, and changes nothing."""
    plan, stored, wanted = Plan(manifest), store.finished(), manifest.study["draws"]
    for cell in manifest.asked.cells_to_run():
        draws, thin = _longest_whole(store, cell, stored.get(cell.name, []), plan)
        if draws >= wanted:
            plan.finished += 1
            plan.longer += draws > wanted
            continue
        chain = stored_chain(store, manifest, cell, draws)
        chain.thin = thin
        if fault := chain.inspect_checkpoint():
            plan.unusable[store.checkpoints / cell.name] = fault
        plan.chains.append(chain)
    return plan


def tidy(store: Store, plan: Plan) -> list[str]:
    """Clear the way for a plan, and say what was set aside."""
    notes = [
        f"{path.parent.name}/{path.name} {fault}. It is now in "
        f"{store.location}/damaged/{store.set_aside(path).name}, and is computed anew."
        for path, fault in plan.unusable.items()
    ]
    for path in plan.superseded:
        store.discard(path)
    for chain in plan.chains:
        chain.drop_stale_checkpoint()
    failed, to_run = store.failures(), {chain.cell for chain in plan.chains}
    for cell in plan.manifest.asked.cells() if failed else []:
        if cell.name in failed and cell not in to_run:  # a longer chain, no longer asked for
            store.clear_failure(cell)
    return notes


def _longest_whole(store: Store, cell: Cell, lengths: list[int], plan: Plan) -> tuple[int, int]:
    """The draws and the thinning of the cell's longest usable copy."""
    for index, draws in enumerate(lengths):
        path = store.cells / cell.stored_name(draws)
        try:
            record = own_record(path, plan.manifest, cell, thorough=True)
        except UnusableCell as error:
            if path.exists():
                plan.unusable[path] = error.fault
        else:
            plan.superseded += [store.cells / cell.stored_name(n) for n in lengths[index + 1 :]]
            return draws, record["thin"]
    return 0, 1
