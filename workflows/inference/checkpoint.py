"""state.npz: a cache of the method's state after its last step, with what the run has counted."""

import json
import zipfile
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.cache import decode, encode
from daslice.kernels.inference.state import State
from daslice.workflows.store.cell_files import pack, unpack

# What reading a file may raise that is damaged, or that another version wrote.
UNREADABLE = (zipfile.BadZipFile, EOFError, OSError, KeyError, TypeError, ValueError, RuntimeError)


@dataclass
class Ledger:
    """What a run keeps track of beside the method's state."""

    calls: int = 0  # that the state has seen; checks of the model are not among them
    learning_calls: int = 0  # before the first kept draw
    approx_evals: int = 0
    journal_bytes: int = 0  # later records are of a step that was not stored
    failed: list[list[float]] = field(default_factory=list)  # rows
    notes: list[str] = field(default_factory=list)
    best_row: list[float] = field(default_factory=list)
    best_value: float = -np.inf  # the highest log-likelihood so far, which is at that row
    looked_for: int = 0  # the n_eff of the last look at the chains
    next_look: float = 0.0  # the steps that they need before another look is worth its time
    # By the checksum of what `known=` gave: whether those evaluations can stand for calls.
    known: dict[str, bool] = field(default_factory=dict)


class RowDraws(NamedTuple):
    """Exact draws in the user's own units."""

    rows: Array  # on (chain, draw, element)
    log_likelihoods: Array


class Checkpoint(NamedTuple):
    """All that a run goes on from."""

    state: State
    ledger: Ledger
    earlier: RowDraws | None = None  # from before this state began


def packed(checkpoint: Checkpoint, outside: dict[str, Any]) -> bytes:
    state, ledger, earlier = checkpoint
    arrays = encode(state, outside) | (earlier._asdict() if earlier else {})
    return pack(arrays | {"ledger": np.frombuffer(json.dumps(asdict(ledger)).encode(), np.uint8)})


def unpacked(content: bytes, outside: dict[str, Any]) -> Checkpoint | None:
    """None if it is damaged, of another version, or refers to what `outside` no longer has."""
    try:
        arrays = unpack(content)
        state, ledger = decode(arrays, outside), Ledger(**json.loads(arrays["ledger"].tobytes()))
    except UNREADABLE:
        return None
    earlier = RowDraws(arrays["rows"], arrays["log_likelihoods"]) if "rows" in arrays else None
    return Checkpoint(state, ledger, earlier)
