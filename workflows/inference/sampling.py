"""Run the method's steps until the chains are long enough in the user's own units."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.diagnostics import as_a_bound
from daslice.kernels.errors import SamplingError
from daslice.kernels.inference import policy, tolerance
from daslice.kernels.inference.oracle import OutOfCalls
from daslice.kernels.inference.standing import disagree
from daslice.kernels.surrogates.density import log_prior
from daslice.kernels.target.failures import ADVICE
from daslice.workflows.inference.calls import Calls, Reporter
from daslice.workflows.inference.checkpoint import Checkpoint, RowDraws
from daslice.workflows.inference.model import InferredModel
from daslice.workflows.inference.result_warnings import failure_in_the_bulk

LEAST_N_EFF = 100  # below it, the diagnostics are no guide
_PATIENCE = 3000  # calls for each effective sample, beyond which the chains count as stuck
_MOST_NUMBERS = 2 * 10**8


class Sampling:
    """One call's run of the policy, and its draws so far."""

    def __init__(
        self, model: InferredModel, calls: Calls, start: Checkpoint, progress: Reporter
    ) -> None:
        self.model, self.calls, self.state, self.earlier = model, calls, start.state, start.earlier
        self.shortfall = ""  # why it ended early, if it did
        self.ending: dict[str, Any] | None = None  # for the manifest, once it has ended by itself
        self.has_met_tolerance = False
        self.is_in_a_step = False  # then the state is half changed, and must not be stored
        self._space, self._progress = model.space, progress
        self._columns: list[Array] = []  # of the state's draws: rows, and then quantities
        self._start = self.state.starts_of_sampling
        self._began = time.monotonic(), self.state.steps
        self._earlier_columns: Array | None = None

    @property
    def has_draws(self) -> bool:
        return bool(self.state.steps or self.earlier)

    def columns(self) -> Array:
        """All draws on (chain, draw), each followed by its quantities."""
        self._convert()
        parts = list(self._columns)
        if self.earlier:
            if self._earlier_columns is None:
                self._earlier_columns = self.with_quantities(self.earlier.rows)
            parts.insert(0, self._earlier_columns)
        width = min(part.shape[2] for part in parts)  # less, once a quantity has failed
        return np.concatenate([part[:, :, :width] for part in parts], axis=1)

    def row_draws(self) -> RowDraws | None:
        """All draws, if there are any."""
        if not self.has_draws:
            return None
        parts = [self.earlier.log_likelihoods] if self.earlier else []
        if self.state.chains and self.state.steps:
            log_exact = self.state.chains.states.log_exact.T
            log_priors = log_prior(self.calls.prior, self.points())
            parts.append(log_exact - log_priors.reshape(log_exact.shape))
        return RowDraws(self.columns()[:, :, : self._space.row_size], np.concatenate(parts, axis=1))

    def points(self, first_step: int = 0) -> Array:
        """The state's draws in its own coordinates, chain after chain."""
        assert self.state.chains
        points = self.state.chains.states.points[first_step:]
        return points.swapaxes(0, 1).reshape(-1, self.calls.dim)

    def run(self, n_eff: int, after_step: Callable[[], None]) -> None:
        state, calls, step, n_eff = self.state, self.calls, None, max(n_eff, LEAST_N_EFF)
        try:
            is_done = self._is_done(n_eff)
            while not is_done:
                before, step = step, policy.next_step(state)
                if step != before:
                    self._progress.phase(str(step))
                if state.checked and (state.goal.tolerance or not state.steps):
                    self._progress.error(as_a_bound(tolerance.present_error(state)))
                self.advance()
                is_done = self._is_done(n_eff)
                after_step()
            self.ending = {"max_evals": None, "is_stuck": bool(self.shortfall)}
        except OutOfCalls:
            self.shortfall = f"max_evals = {calls.budget:,} ran out"
            self.ending = {"max_evals": calls.budget, "is_stuck": False}

    def advance(self) -> None:
        """Make one step of the policy."""
        state, calls = self.state, self.calls
        self.is_in_a_step, calls_before, had_draws = True, calls.ledger.calls, bool(state.steps)
        try:
            policy.advance(state)
        except SamplingError:
            if calls.errors and calls.ledger.best_value == -math.inf:
                raise next(iter(calls.errors.values())) from None
            raise
        self.is_in_a_step = False
        if not had_draws:
            calls.ledger.learning_calls = calls_before
        if state.search.multistart.optima and not calls.has_repeated:
            calls.repeat_the_best()
        self._convert()
        if state.steps and calls.ledger.failed:
            self.stop_on_a_failure_near(self.points())

    def _is_done(self, n_eff: int) -> bool:
        if self._chains_are_done(n_eff):
            return True
        self.has_met_tolerance = tolerance.is_met(self.state)
        return self.has_met_tolerance

    def _chains_are_done(self, n_eff: int) -> bool:
        state, ledger, steps = self.state, self.calls.ledger, self.state.steps
        if not steps or (ledger.looked_for == n_eff and steps < ledger.next_look):
            return False
        if policy.next_step(state) != policy.Step.SAMPLE:
            return False
        columns = self.columns()
        if self.earlier and disagree(self.earlier.rows, columns[:, -steps:]):
            self._progress.note("The stored draws disagree with the new ones, and are dropped.")
            self.earlier = self._earlier_columns = None
            columns = self.columns()
        reached = self.model.standing(columns)
        if (share := reached.share_done(n_eff)) >= 1:
            return True
        began, first = self._began
        # A draw counts even if it was free, as where rounding leaves only a few distinct points.
        spent = max(ledger.calls - ledger.learning_calls, steps * len(columns))
        seconds = (time.monotonic() - began) / max(steps - first, 1) * columns.shape[1]
        self._progress.reached(reached.n_eff[0], seconds * (1 / share - 1) if share else math.inf)
        is_full = columns.size > max(_MOST_NUMBERS, 6 * n_eff * columns.shape[2])
        if is_full or (steps > 100 and spent > _PATIENCE * max(share * n_eff, 20)):
            self.shortfall = "the chains mix too slowly to go on"
            return True
        ledger.looked_for, ledger.next_look = n_eff, steps * min(0.8 / max(share, 1e-9), 1.5)
        return False

    def _convert(self) -> None:
        """Bring the columns up to date with the state's draws."""
        if self._start != self.state.starts_of_sampling:
            self._start, self._columns = self.state.starts_of_sampling, []
            self._began, self.calls.ledger.next_look = (time.monotonic(), 0), 0.0
        known = sum(part.shape[1] for part in self._columns)
        if self.state.steps > known:
            rows = self._space.rows(self.points(known))
            rows = rows.reshape(-1, self.state.steps - known, self._space.row_size)
            self._columns.append(self.with_quantities(rows))

    def with_quantities(self, rows: Array) -> Array:
        try:
            return self.model.quantities.appended_to(rows)
        except Exception:  # the draws are fine, and go with the error
            self.model.quantities.drop()
            raise

    def stop_on_a_failure_near(self, draws: Array) -> None:
        if self.model.rejects_failures:
            return
        row = failure_in_the_bulk(self.calls.failed, self._space, draws)
        if row is not None:
            raise self.calls.errors.get(row.tobytes()) or SamplingError(
                f"the log-likelihood failed at {self._space.show(row)}.\n{ADVICE}"
            )
