"""Keep a folder up to date with the run that writes to it."""

import math
import time
from collections.abc import Callable

from daslice.kernels.inference import answer, policy
from daslice.workflows.inference.checkpoint import Checkpoint, packed
from daslice.workflows.inference.folder import Folder
from daslice.workflows.inference.result import Result, result_of
from daslice.workflows.inference.resuming import give_stored, outside
from daslice.workflows.inference.sampling import Sampling
from daslice.workflows.inference.stored_answer import as_asked
from daslice.workflows.inference.summary import Summary

_MOST_SHARE = 0.1  # of a run's time, for each of writing the state and writing the draws
_QUICK = 0.05  # seconds: a state that takes less to write is written after every step
_FIRST_DRAWS = 2.0  # seconds before draws are written for `load`, so that a short run is spared it


class StoredRun:
    """Writes the checkpoint after the steps, and the draws while they come."""

    def __init__(self, folder: Folder, sampling: Sampling, n_eff: int) -> None:
        self._folder, self._sampling, self._n_eff = folder, sampling, n_eff
        self._start = sampling.state.starts_of_sampling  # that any stored draws belong to
        self._state_due, self._draws_due = -math.inf, time.monotonic() + _FIRST_DRAWS
        self._is_behind = False  # whether the stored state lacks a whole step

    def after_step(self) -> None:
        sampling, calls = self._sampling, self._sampling.calls
        if calls.table.has_rows_ahead:
            if not calls.has_paid:
                return  # it is still making again the steps that were not stored
            unasked = calls.table.catch_up()  # the step went another way, as on another processor
            give_stored(sampling.state, calls, sampling.model.space, unasked)
            calls.ledger.calls += len(unasked)
        self._folder.update(phase=str(policy.next_step(sampling.state)))
        self._is_behind = True
        if time.monotonic() >= self._state_due:
            self._state_due = _due_after(self._write_checkpoint)
        if sampling.state.steps and time.monotonic() >= self._draws_due:
            self._draws_due = _due_after(lambda: self.result(is_final=False), _FIRST_DRAWS)

    def result(self, is_final: bool = True) -> Result:
        """Also stores it, unless the stored draws of an earlier state are better."""
        folder, sampling = self._folder, self._sampling
        result = result_of(sampling, self._n_eff, is_final)
        result.draws.attrs["total_exact_evals"] = folder.journal.count
        is_exact = result.draws.attrs["draws_from"] == "posterior"
        is_asked_for = sampling.state.steps if is_exact else sampling.has_met_tolerance
        stored = None
        if not (is_asked_for or folder.manifest.get("draws_have_state")):
            stored = folder.stored_draws()
        if stored is not None:
            old_error = stored.attrs.get("surrogate_error", 0.0)
            if not result.draws.attrs.get("surrogate_error", math.inf) < old_error:
                warning = f"Nothing was added to the stored draws: {sampling.shortfall}."
                return as_asked(folder, sampling, stored, [warning])
        if sampling.state.steps or not is_exact:
            folder.update(ending=None)
            folder.write_draws(result.draws)
            self._start = sampling.state.starts_of_sampling
            stands = is_exact and not answer.chains_warnings(sampling.state)
            folder.update(draws_stand=stands, draws_have_state=True, ending=sampling.ending)
        return result

    def finish(self) -> Result:
        sampling = self._sampling
        is_caught_up = self._is_behind or not sampling.calls.table.has_rows_ahead
        if is_caught_up and not sampling.is_in_a_step:
            self._write_checkpoint()
        return self.result()

    def _write_checkpoint(self) -> None:
        folder, sampling, state = self._folder, self._sampling, self._sampling.state
        if self._start != state.starts_of_sampling and folder.manifest.get("draws_have_state"):
            folder.drop_draws()  # a check has found fault with them, and the summary has any others
        self._start, self._is_behind = state.starts_of_sampling, False
        ledger = sampling.calls.ledger
        ledger.journal_bytes = folder.journal.synced_size()
        standing = sampling.earlier if answer.chains_warnings(state) else sampling.row_draws()
        names = outside(folder, sampling.calls, state.settings)
        folder.write_checkpoint(
            Summary.of(state, standing).packed(),
            packed(Checkpoint(state, ledger, sampling.earlier), names),
        )


def _due_after(write: Callable[[], object], least: float = 0.0) -> float:
    """Write, and say when the next time is."""
    began = time.monotonic()
    write()
    taken = time.monotonic() - began
    return began + max(least, taken / _MOST_SHARE if taken > _QUICK else 0.0)
