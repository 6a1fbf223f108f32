"""Keep frozen chains going until they are long enough, and say what there is at any time."""

import json
import math
import time
from collections.abc import Callable

import numpy as np
import xarray as xr

from daslice.kernels.arrays import Array
from daslice.kernels.errors import SamplingError
from daslice.kernels.inference.evidence import UNKNOWN, log_prior
from daslice.kernels.inference.kept import KeptChains
from daslice.kernels.inference.oracle import OutOfCalls
from daslice.kernels.inference.stopping import next_stretch, standing
from daslice.kernels.inference.strategy import Attempt, Plan, Strategy
from daslice.kernels.target.failures import ADVICE
from daslice.workflows.inference.calls import Calls
from daslice.workflows.inference.doubts import (
    failure_in_the_bulk,
    on_failures,
    on_length,
    on_values,
)
from daslice.workflows.inference.model import InferredModel

_PATIENCE = 3000  # steps for each effective sample asked for, before chains count as stuck
_MOST_NUMBERS = 2 * 10**8
_LEAST_N_EFF = 100  # below it, the diagnostics are no guide


class Sampling:
    def __init__(
        self,
        model: InferredModel,
        calls: Calls,
        plan: Plan,
        report: Callable[[float, float], None],
        earlier: Array | None = None,
    ) -> None:
        """`report` gets the least n_eff and the seconds left. `earlier` draws come first."""
        self._model, self._space, self._calls, self._plan = model, model.space, calls, plan
        self._report, self._earlier = report, earlier
        self._strategy = Strategy(calls, plan, self._space.starts())
        self._chains: KeptChains | None = None
        self._states: list[Array] = []
        self._columns: list[Array] = []
        self._learning_calls, self._shortfall, self._is_given_up = 0, "", False

    @property
    def has_draws(self) -> bool:
        return bool(self._columns)

    @property
    def stands(self) -> bool:
        """Whether the draws so far lack nothing but length."""
        is_in_doubt = self._chains is None or self._chains.doubts() or self._is_given_up
        return not (self._strategy.is_cramped or is_in_doubt)

    def run(self, n_eff: int, known: tuple[Array, Array] | None) -> None:
        """`known` are rows and log-likelihoods that are already paid for."""
        try:
            self._prepare(known)
            for attempt in self._strategy.attempts():
                self._chains, self._states = attempt.chains, []
                self._learning_calls = self._calls.count
                first = [] if self._earlier is None else [self._earlier]
                self._columns = list(map(self._model.with_quantities, first))
                self._calls.with_residuals = self._is_given_up = False
                self._calls.latest.clear()
                if self._keep_going(max(n_eff, _LEAST_N_EFF), attempt):
                    return
                self._calls.with_residuals, self._is_given_up = self._model.has_residuals, True
        except OutOfCalls:
            self._shortfall = f"max_evals = {self._calls.most:,} ran out"
        except SamplingError:
            if self._calls.errors and self._calls.best[0] == -math.inf:
                raise next(iter(self._calls.errors.values())) from None
            raise

    def result(self, n_eff: int) -> tuple[xr.Dataset, list[str]]:
        """The draws so far, and the reasons not to trust them."""
        calls, chains = self._calls, self._chains if self._states else None
        best = np.tile(calls.best[1], (self._plan.chains or 1, 1, 1))
        columns = self._joined() if self._columns else self._model.with_quantities(best)
        evidence = chains.evidence() if chains and calls.prior else UNKNOWN
        doubts = [
            *on_length(self._shortfall, self._model, columns if self._columns else None, n_eff),
            *self._strategy.doubts,
            *calls.notes,
        ]
        if chains:
            doubts += [
                *chains.doubts(),
                *on_values(calls, self._space, columns, self._all_states()),
                *on_failures(calls, self._model, self._all_states),
            ]
        return self._space.dataset(columns, self._model.quantity_names).assign_attrs(
            method=chains.method if chains else "No sampling: the run ended before it.",
            seed=self._plan.seed,
            total_exact_evals=calls.count,
            learning_exact_evals=self._learning_calls if chains else calls.count,
            approx_evals=self._model.approx_evals,
            failed_evals=len(calls.failed),
            log_evidence=float(evidence.log),
            log_evidence_error=float(evidence.error),
            choices=json.dumps(calls.choices),
            warnings=json.dumps(doubts),
        ), doubts

    def _prepare(self, known: tuple[Array, Array] | None) -> None:
        space, strategy = self._space, self._strategy
        if space.has_circles:
            first = space.cut_away_from(strategy.first_mode())
            strategy.start_at(np.vstack([first, space.starts()]))
        if known is not None and len(known[0]):
            points = space.coordinates(known[0])
            usable = np.isfinite(points).all(axis=1)
            strategy.known = points[usable], (known[1] + log_prior(space.prior, points))[usable]

    def _keep_going(self, n_eff: int, attempt: Attempt) -> bool:
        """False if other chains should take over."""
        chains, calls, steps, due = attempt.chains, self._calls, 0, 0.0
        calls.announce("sampling")
        began, width = time.monotonic(), attempt.width
        while True:
            stretch = next_stretch(steps, width)
            if calls.most < math.inf:
                cost = width * max(
                    (calls.count - self._learning_calls) / (steps * width or math.inf), 1
                )
                stretch = max(1, min(stretch, int((calls.most - calls.count) / cost)))
            self._states.append(states := chains.advance(stretch))
            rows = self._space.rows(states.reshape(-1, calls.dim)).reshape(width, stretch, -1)
            self._keep(rows)
            steps += stretch
            self._stop_on_a_failure_in_the_bulk()
            if attempt.disappoints():
                return False
            if steps < due:
                continue
            reached = standing(self._joined(), len(self._space.labels))
            if (share := reached.share_done(n_eff)) >= 1:
                return True
            due = steps * min(0.8 / max(share, 1e-9), 1.5)
            left = (time.monotonic() - began) * (1 / share - 1) if share else math.inf
            self._report(reached.n_eff[0], left)
            is_stuck = reached.n_eff[0] < 5 * width and steps > 30 * _PATIENCE
            most = min(
                _PATIENCE * n_eff, max(_MOST_NUMBERS // self._columns[0].shape[2], 6 * n_eff)
            )
            if is_stuck or steps * width > most:
                self._shortfall = "the chains mix too slowly to go on"
                return True

    def _keep(self, rows: Array) -> None:
        try:
            self._columns.append(self._model.with_quantities(rows))
        except Exception:  # the draws are fine, and go with the error
            self._columns = [*(part[:, :, : rows.shape[2]] for part in self._columns), rows]
            self._model.drop_quantities()
            raise

    def _joined(self) -> Array:
        self._columns = [np.concatenate(self._columns, axis=1)]
        return self._columns[0]

    def _all_states(self) -> Array:
        self._states = [np.concatenate(self._states, axis=1)]
        return self._states[0].reshape(-1, self._calls.dim)

    def _stop_on_a_failure_in_the_bulk(self) -> None:
        if (
            self._model.rejects_failures
            or (row := failure_in_the_bulk(self._calls, self._space, self._all_states)) is None
        ):
            return
        raise self._calls.errors.get(row.tobytes()) or SamplingError(
            f"the log-likelihood failed at {self._space.show(row)}.\n{ADVICE}"
        )
