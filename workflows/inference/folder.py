"""The folder of `infer(out=...)`: what the run is, its evaluations, and its draws."""

import json
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daslice.kernels.arrays import Array
from daslice.kernels.errors import InputError, SweepError
from daslice.kernels.inference.strategy import Plan
from daslice.workflows.inference.journal import CHECK, FINE, Journal, Outcome
from daslice.workflows.inference.manifest import (
    FORMAT_VERSION,
    JOURNAL,
    MANIFEST,
    differences,
    new_manifest,
    python_version,
    read_manifest,
    refusal,
)
from daslice.workflows.inference.model import InferredModel
from daslice.workflows.results.reader import DRAWS, Results, write_dataset
from daslice.workflows.store.cell_files import pack, unpack
from daslice.workflows.store.folder import Store

_EARLIER = "earlier.npz"
_THOROUGH_CHECKS = 12


class Folder:
    def __init__(
        self, store: Store, model: InferredModel, old: dict[str, Any], new: dict[str, Any]
    ) -> None:
        self._store, self._model, self._manifest = store, model, old
        self.journal = Journal(store.path / JOURNAL, model.space.dim)
        self.journal.replay_from(old["replay_from"])
        self._identity, self._lock, self._is_first = new["model"], threading.Lock(), True
        budgets = old["plan"]["max_evals"], new["plan"]["max_evals"]
        self.plan = replace(Plan(**old["plan"]), max_evals=max(budgets) if all(budgets) else None)
        has_given_up = new["rejects"] and not old["rejects"]
        self.retries_failures = not has_given_up and (
            old["ended_in_failure"] or any(old[key] != new[key] for key in ("rejects", "timeout"))
        )
        self._settings = {key: new[key] for key in ("rejects", "timeout")}

    def begin(self) -> None:
        self._update(plan=asdict(self.plan), **self._settings)

    def verify(self, evaluate: Callable[[Array], Outcome], note: Callable[[str], None]) -> None:
        """Refuse a changed model. One that changes itself, as by a cache, is judged by values."""
        old, differs = self._manifest, self._identity != self._manifest["model"]
        if differs and not old["changes_itself"] and old["python"] == python_version():
            raise self._refusal(["the likelihood or an approximation: its code or its data"])
        self._check(evaluate, thoroughly=differs)  # a file that the model reads may differ
        if differs:
            note("The model's state differs from the stored run's, but the values checked agree.")
        if self.journal.damaged:
            note(f"{self.journal.damaged:,} stored evaluations are damaged, and are left out.")

    def ended(self, in_failure: bool) -> None:
        self.notice_own_changes()
        if in_failure != self._manifest["ended_in_failure"]:
            self._update(ended_in_failure=in_failure)

    def retried(self, row: Array, outcome: Outcome) -> bool:
        """If a stored failure has passed, the stored draws are of another posterior.

        Returns whether the present run builds on such draws.
        """
        earlier, builds_on_them = self._store.path / _EARLIER, False
        if outcome.status == FINE:
            with self._lock:
                self._update(draws_stand=False)
                builds_on_them = earlier.exists()
                earlier.unlink(missing_ok=True)
        self.journal.append(row, outcome._replace(status=FINE if outcome.status == FINE else CHECK))
        return builds_on_them

    def keep(self, row: Array, outcome: Outcome) -> None:
        with self._lock:
            if self._is_first:
                self._is_first = False
                self.notice_own_changes()
        self.journal.append(row, outcome)

    def notice_own_changes(self) -> None:
        if not self._manifest["changes_itself"] and self._model.identity() != self._identity:
            self._update(changes_itself=True)

    def choice(self, name: str, measure: Callable[[], Any]) -> Any:
        if name not in self._manifest["choices"]:
            self._update(choices=self._manifest["choices"] | {name: measure()})
        return json.loads(json.dumps(self._manifest["choices"][name]))

    def known(self) -> tuple[Array, Array]:
        """The rows and log-likelihoods from before the part that is replayed."""
        first = self._manifest["replay_from"]
        fine = self.journal.statuses[:first] == FINE
        return self.journal.rows[:first][fine], self.journal.values[:first][fine]

    def earlier_draws(self) -> Array | None:
        """The rows that were kept before the part that is replayed."""
        path = self._store.path / _EARLIER
        return unpack(path.read_bytes())["rows"] if path.exists() else None

    def begin_anew(self) -> None:
        """Go on from what is stored, where the run that stored it cannot be repeated."""
        if self._manifest["draws_stand"] and (stored := self._stored_draws()) is not None:
            parts = [stored[name].values for name in self._model.space.shapes]
            rows = np.concatenate([p.reshape(*p.shape[:2], -1) for p in parts], axis=2)
            self._store.write(self._store.path / _EARLIER, pack({"rows": rows}))
            self.plan = replace(self.plan, chains=len(rows))
        self.journal.__exit__()
        self.journal = Journal(self._store.path / JOURNAL, self._model.space.dim)
        self.journal.replay_from(self.journal.count)
        self.plan = replace(self.plan, renewals=self.plan.renewals + 1)
        self._update(replay_from=self.journal.count, plan=asdict(self.plan), choices={})

    def save(self, result: xr.Dataset, stands: bool) -> None:
        """Never over draws that got further. `stands`: whether a later run may build on it."""

        def reach(draws: xr.Dataset) -> tuple[int, int]:
            return draws.attrs["learning_exact_evals"], draws.sizes["draw"]

        if (stored := self._stored_draws()) is None or reach(result) >= reach(stored):
            self._update(draws_stand=stands)
            write_dataset(self._store, DRAWS, result.assign_attrs(format_version=FORMAT_VERSION))

    def _stored_draws(self) -> xr.Dataset | None:
        try:
            return Results(self._store.path).open(DRAWS)
        except (InputError, SweepError):  # damaged, and derived from the journal anyway
            return None

    def _check(self, evaluate: Callable[[Array], Outcome], thoroughly: bool) -> None:
        journal = self.journal
        usable = np.flatnonzero((journal.statuses == FINE) & np.isfinite(journal.values))
        chosen = list(usable[-1:])
        if thoroughly and len(usable):  # a new bound would show at the edges
            high = usable[journal.values[usable] >= np.quantile(journal.values[usable], 0.1)]
            ends = np.column_stack([journal.rows[high].argmin(0), journal.rows[high].argmax(0)])
            chosen += list(high[ends.ravel()[:_THOROUGH_CHECKS]])
        for index in dict.fromkeys(chosen):
            row, old = journal.rows[index], journal.values[index]
            if not np.isclose((new := evaluate(row)).value, old, rtol=1e-9, atol=1e-6):
                point = self._model.space.show(row)
                raise self._refusal([f"the log-likelihood at {point}: was {old}, is {new.value}"])
            journal.append(row, new._replace(status=CHECK))

    def _update(self, **entries: Any) -> None:
        self._manifest |= entries
        content = json.dumps(self._manifest, indent=1).encode()
        self._store.write(self._store.path / MANIFEST, content)

    def _refusal(self, changes: list[str]) -> SweepError:
        return refusal(self._store.path, changes)


@contextmanager
def open_folder(
    path: Path, model: InferredModel, plan: Plan, is_seeded: bool, timeout: float | None
) -> Iterator[Folder]:
    """An old folder keeps its plan, so that the run repeats itself up to where it was."""
    store = Store(path.expanduser())
    new = new_manifest(model, plan, timeout)
    with store.locked():
        old = read_manifest(store)
        if old and not _holds_a_value(store.path / JOURNAL, len(old["parameters"])):
            old = None
        if old and (changes := differences(old, new, is_seeded)):
            raise refusal(store.path, changes)
        if old is None:
            (store.path / JOURNAL).unlink(missing_ok=True)
            store.write(store.path / MANIFEST, json.dumps(new).encode())
        folder = Folder(store, model, old or dict(new), new)
        try:
            yield folder
        finally:
            folder.journal.__exit__()


def _holds_a_value(path: Path, dim: int) -> bool:
    """If every call so far has failed, a corrected one may have the folder."""
    with Journal(path, dim) as journal:
        return bool((journal.statuses == FINE).any()) or path.with_name(DRAWS).exists()
