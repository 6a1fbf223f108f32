"""What is stored of a chain so far: a finished shorter cell, checkpoints after it, or both.

A checkpoint folder has one file for each new piece of the trace, and the chain's snapshot after
the last. The snapshot is written second, so it never refers to a piece that is missing.
"""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from daslice.kernels.arrays import Arrays
from daslice.kernels.chain import join
from daslice.kernels.target.failures import with_failures
from daslice.workflows.store.cell import Cell
from daslice.workflows.store.cell_files import pack, read_arrays, unpack, write_cell
from daslice.workflows.store.folder import Store
from daslice.workflows.store.record import summarise

_TRACE = ("f", "control", "x", "opening")


class StoredChain:
    def __init__(self, store: Store, cell: Cell, burn_in: int, finished_draws: int) -> None:
        self._store, self.cell, self._burn_in = store, cell, burn_in
        self.finished_draws = finished_draws
        self.steps = self._finished_steps
        self.thin = 1  # the coarsest thinning of what is stored

    @property
    def _finished_steps(self) -> int:
        return self._burn_in + self.finished_draws if self.finished_draws else 0

    @property
    def _folder(self) -> Path:
        return self._store.checkpoints / self.cell.name

    def inspect_checkpoint(self) -> bool:
        """Take up the checkpoint if there is one. False means that it is damaged."""
        if not (self._folder / "snapshot.npz").exists():
            return True
        try:
            steps = int(unpack((self._folder / "snapshot.npz").read_bytes())["steps"])
            thinnings = [int(piece["thin"]) for piece in self._pieces(steps)]
        except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile):
            return False
        self.steps, self.thin = max(self.steps, steps), max([self.thin, *thinnings])
        return True

    def drop_stale_checkpoint(self) -> None:
        if self.steps == self._finished_steps:
            self._store.discard(self._folder)

    def snapshot(self) -> Arrays | None:
        if self.steps > self._finished_steps:
            return unpack((self._folder / "snapshot.npz").read_bytes())
        return (
            unpack(self._read_cell(("snapshot",))[1]["snapshot"].tobytes()) if self.steps else None
        )

    def checkpoint(self, trace: Arrays, thin: int, snapshot: Arrays) -> None:
        steps = int(snapshot["steps"])
        piece = {**trace, "thin": np.array(thin), "until": np.array(steps)}
        self._store.write(self._folder / f"{self.steps}.npz", pack(piece))
        self._store.write(self._folder / "snapshot.npz", pack(snapshot))
        self.steps = steps

    def finish(self, trace: Arrays, thin: int, snapshot: Arrays, costs: dict[str, Any]) -> None:
        """Join all pieces and this last one into the finished cell."""
        pieces = [*self._pieces(self.steps), {**trace, "thin": np.array(thin)}]
        if self.finished_draws:
            record, arrays = self._read_cell(_TRACE)
            pieces.insert(0, {**arrays, "thin": np.array(record["thin"])})
        first = 0
        for piece in pieces:
            if "f" in piece:
                own = int(piece["thin"])
                indices = np.arange(first + -first % own, first + len(piece["f"]), own)
                piece["x"] = piece["x"][indices % thin == 0]
                first += len(piece["f"])
        whole = join([{k: v for k, v in piece.items() if k in _TRACE} for piece in pieces])
        del pieces
        costs = with_failures(costs, snapshot, whole["x"])
        write_cell(self._store, self.cell, summarise(whole, thin, costs), whole, snapshot)
        if self.steps:  # the cell replaces earlier work
            self._store.sync(self._store.cells / self.cell.stored_name(first))
        self._store.discard(self._folder)
        if self.finished_draws:
            self._store.discard(self._store.cells / self.cell.stored_name(self.finished_draws))
        self.finished_draws, self.steps = first, self._burn_in + first

    def _pieces(self, until: int) -> list[Arrays]:
        pieces, steps = [], self._finished_steps
        while steps < until:
            pieces.append(unpack((self._folder / f"{steps}.npz").read_bytes()))
            steps = int(pieces[-1]["until"])
        if pieces and steps != until:
            raise ValueError("the pieces do not end at the snapshot")
        return pieces

    def _read_cell(self, names: tuple[str, ...]) -> tuple[dict[str, Any], Arrays]:
        path = self._store.cells / self.cell.stored_name(self.finished_draws)
        return read_arrays(str(path), names)
