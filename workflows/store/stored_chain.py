"""What is stored of a chain so far: a finished shorter cell, checkpoints after it, or both.

A checkpoint folder has one file for each new piece of the trace, and the chain's snapshot after
the last. The snapshot is written second, so it never refers to a piece that is missing.
"""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from daslice.kernels.arrays import Arrays
from daslice.kernels.chain import join
from daslice.workflows.store.cell import Cell
from daslice.workflows.store.cell_files import FOREIGN, pack, read_arrays, unpack, write_cell
from daslice.workflows.store.folder import Store
from daslice.workflows.store.manifest import Manifest
from daslice.workflows.store.record import summarise

_TRACE = ("f", "control", "x", "opening")
_UNREADABLE = (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile)


def stored_chain(store: Store, manifest: Manifest, cell: Cell, draws: int) -> "StoredChain":
    """`draws` are those of its finished cell."""
    is_whole = manifest.methods[cell.sampler]["sampler"] in ("chain", "infer")
    return (WholeTrace if is_whole else StoredChain)(store, manifest, cell, draws)


class StoredChain:
    """A chain whose trace comes piece by piece."""

    def __init__(self, store: Store, manifest: Manifest, cell: Cell, finished_draws: int) -> None:
        self._store, self._manifest, self.cell = store, manifest, cell
        self.finished_draws = finished_draws
        self.steps = self._finished_steps  # whose trace is stored
        self.thin = 1  # the coarsest thinning of what is stored
        self._has_checkpoint = False

    @property
    def is_begun(self) -> bool:
        return self._has_checkpoint or self.steps > 0

    @property
    def _finished_steps(self) -> int:
        burn_in = self._manifest.identity["burn_in"]
        return burn_in + self.finished_draws if self.finished_draws else 0

    @property
    def _folder(self) -> Path:
        return self._store.checkpoints / self.cell.name

    def inspect_checkpoint(self) -> str | None:
        """Take up the checkpoint if there is one, or else say what is wrong with it."""
        if not (self._folder / "snapshot.npz").exists():
            return None
        try:
            snapshot = unpack((self._folder / "snapshot.npz").read_bytes())
            origin = json.loads(snapshot["origin"].item()) if "origin" in snapshot else None
            if not self._manifest.is_own(self.cell, origin):
                return FOREIGN
            self._take_up(int(snapshot["steps"]))
        except _UNREADABLE:
            return "is damaged"
        return None

    def drop_stale_checkpoint(self) -> None:
        if not self._has_checkpoint:
            self._store.discard(self._folder)

    def snapshot(self) -> Arrays | None:
        if self._has_checkpoint:
            snapshot = unpack((self._folder / "snapshot.npz").read_bytes())
            return {key: value for key, value in snapshot.items() if key != "origin"}
        if self.finished_draws:
            return unpack(self._read_cell(("snapshot",))[1]["snapshot"].tobytes())
        return None

    def checkpoint(self, trace: Arrays, thin: int, snapshot: Arrays) -> None:
        steps = int(snapshot["steps"])
        if steps > self.steps:
            piece = {**trace, "thin": np.array(thin), "until": np.array(steps)}
            self._store.write(self._folder / f"{self.steps}.npz", pack(piece))
            self._write_snapshot(snapshot)
            self.steps = steps

    def finish(self, trace: Arrays, thin: int, snapshot: Arrays, costs: dict[str, Any]) -> None:
        """Write the finished cell, of which `trace` is the last piece."""
        whole = self._whole(trace, thin)
        record = summarise(whole, thin, costs, snapshot) | self._manifest.mark(self.cell)
        write_cell(self._store, self.cell, record, whole, snapshot)
        if self._has_checkpoint or self.finished_draws:  # the cell replaces earlier work
            self._store.sync(self._store.cells / self.cell.stored_name(record["draws"]))
        self._store.discard(self._folder)
        if self.finished_draws:
            self._store.discard(self._store.cells / self.cell.stored_name(self.finished_draws))

    def _take_up(self, steps: int) -> None:
        thinnings = [int(piece["thin"]) for piece in self._pieces(steps)]
        self._has_checkpoint = steps > self.steps
        self.steps, self.thin = max(self.steps, steps), max([self.thin, *thinnings])

    def _write_snapshot(self, snapshot: Arrays) -> None:
        origin = np.array(json.dumps(self._manifest.mark(self.cell)["origin"]))
        self._store.write(self._folder / "snapshot.npz", pack(snapshot | {"origin": origin}))
        self._has_checkpoint = True

    def _whole(self, trace: Arrays, thin: int) -> Arrays:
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
        return join([{k: v for k, v in piece.items() if k in _TRACE} for piece in pieces])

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


class WholeTrace(StoredChain):
    """One whose trace comes all at once, at its end. A checkpoint is a snapshot alone."""

    @property
    def _finished_steps(self) -> int:
        return 0

    def checkpoint(self, trace: Arrays, thin: int, snapshot: Arrays) -> None:
        self._write_snapshot(snapshot)

    def _take_up(self, steps: int) -> None:
        self._has_checkpoint = True

    def _whole(self, trace: Arrays, thin: int) -> Arrays:
        return trace
