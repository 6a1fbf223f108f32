"""From a folder to the checkpoint that a run goes on from."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.arrays import Array
from daslice.kernels.inference.settings import Goal, Settings
from daslice.kernels.inference.state import State
from daslice.workflows.inference.calls import Calls
from daslice.workflows.inference.checkpoint import Checkpoint, Ledger, unpacked
from daslice.workflows.inference.folder import Folder
from daslice.workflows.inference.journal import CHECK, FAILED, FINE
from daslice.workflows.inference.manifest import FORMAT_VERSION, refusal
from daslice.workflows.inference.space import Space
from daslice.workflows.inference.table import Stored

_RETRIED = 12  # stored failures, the nearest to the best point


def resumed(
    folder: Folder, calls: Calls, space: Space, settings: Settings, note: Callable[[str], None]
) -> tuple[Checkpoint, bool]:
    """The cached checkpoint, or else a new one that knows all that the format holds.

    Also says whether it is such a new one.
    """
    content = folder.stored_state()
    cached = unpacked(content, outside(folder, calls, settings)) if content else None
    is_unstarted = not (content or folder.renewals or folder.stored_summary())
    if is_unstarted and folder.manifest["format_version"] == FORMAT_VERSION:
        cached = Checkpoint(State.new(calls, folder.goal, settings, space.starts()), Ledger())
    failed = cached.ledger.failed if cached else _failed(list(folder.evaluations(math.inf)))
    if folder.retries_failures and _has_passed(np.array(failed), folder, calls):
        note("An evaluation that had failed now succeeds, so the stored draws are dropped.")
        folder.drop_all_but_the_journal()
        cached = None
    if cached is None:
        return _renewed(folder, calls, space, settings), True
    state, calls.ledger = cached.state, cached.ledger
    calls.table.load(folder.evaluations(ahead_from=calls.ledger.journal_bytes))
    calls.cut_circles(state.evaluations.circles.cuts)
    state.goal = _with_chains(folder, state.chains.count if state.chains else state.goal.chains)
    return cached, False


def outside(folder: Folder, calls: Calls, settings: Settings) -> dict[str, Any]:
    """What a state refers to, under names that change when that does.

    So a state is of no use once a part has changed that it depends on, and only then.
    """
    found: dict[str, Any] = {"oracle": calls, "settings": settings}
    levels = json.dumps(folder.settings["approximations"], sort_keys=True)
    found |= {f"level {k} of {levels}": level for k, level in enumerate(calls.levels)}
    if solver := calls.solver:
        first_byte = folder.manifest.get("extras_from", 0)
        found[f"solver of {solver.columns}, with outputs from {first_byte}"] = solver
    return found


def give(state: State, space: Space, rows: Array, log_likelihoods: Array) -> None:
    """Give the state evaluations that it did not ask for."""
    indices, points = usable(space, rows)
    state.evaluations.give(points, log_likelihoods[indices])


def give_stored(state: State, calls: Calls, space: Space, stored: Sequence[Stored]) -> None:
    """The same for entries of this run's journal, which the ledger has not seen either."""
    calls.ledger.failed += _failed(stored)
    fine = [one for one in stored if one.entry.status == FINE]
    if fine:
        rows, values = np.array([one.row for one in fine]), np.array([o.entry.value for o in fine])
        give(state, space, rows, values)
        calls.note_best(rows, values)


def usable(space: Space, rows: Array) -> tuple[NDArray[np.intp], Array]:
    """The indices of the rows inside the prior, and their points."""
    points = space.coordinates(rows)
    inside = np.flatnonzero(np.isfinite(points).all(axis=1))
    # A point on a bound or on a circle's cut is moved inside, where its value is another.
    slack = 1e-6 * rows.std(axis=0) if len(rows) else 0.0
    inside = inside[np.isclose(space.rows(points[inside]), rows[inside], 1e-9, slack).all(axis=1)]
    return inside, points[inside]


def _renewed(folder: Folder, calls: Calls, space: Space, settings: Settings) -> Checkpoint:
    summary, stored = folder.stored_summary(), list(folder.evaluations(ahead_from=math.inf))
    earlier = folder.standing_draws(summary)
    goal = _with_chains(folder, len(earlier.rows) if earlier else None)
    folder.renewals += 1
    state = State.new(calls, goal, settings, space.starts(), folder.renewals)
    if summary:
        summary.hand_to(state)
    calls.ledger = Ledger(calls=int((folder.journal.stored.statuses != CHECK).sum()))
    calls.table.load(stored)
    give_stored(state, calls, space, stored)
    state.search.notice_better_point()
    return Checkpoint(state, calls.ledger, earlier)


def _with_chains(folder: Folder, in_use: int | None) -> Goal:
    """The number of chains may be given later, if it is the one that the draws have anyway."""
    if in_use and folder.goal.chains not in (None, in_use):
        raise refusal(folder.path, [f"chains: was {in_use}, is {folder.goal.chains}"])
    return replace(folder.goal, chains=in_use or folder.goal.chains)


def _failed(stored: Sequence[Stored]) -> list[list[float]]:
    """The rows that have failed and never succeeded."""
    failed = {one.row.tobytes(): one.row.tolist() for one in stored if one.entry.status == FAILED}
    for one in stored if failed else ():
        if one.entry.status == FINE:
            failed.pop(one.row.tobytes(), None)
    return list(failed.values())


def _has_passed(failed: Array, folder: Folder, calls: Calls) -> bool:
    """Whether a point that had failed succeeds on a second try."""
    records = folder.journal.stored
    if not len(failed):
        return False
    offsets = (failed - records.rows[records.values.argmax()]) / (records.rows.std(axis=0) + 1e-300)
    nearest = failed[np.argsort(np.abs(offsets).max(axis=1))[:_RETRIED]]
    return any(calls.succeeds_now(row) for row in nearest)
