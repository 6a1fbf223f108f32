"""The folder of `infer(out=...)`: what the run is, its evaluations, its summary and its draws."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daslice.kernels.arrays import Array
from daslice.kernels.errors import InputError, SweepError, option
from daslice.kernels.inference.settings import Goal
from daslice.workflows.inference import migrations
from daslice.workflows.inference.checkpoint import UNREADABLE, RowDraws
from daslice.workflows.inference.journal import CHECK, FAILED, FINE, Call, Journal, Place
from daslice.workflows.inference.manifest import (
    FORMAT_VERSION,
    JOURNAL,
    MANIFEST,
    differences,
    new_manifest,
    read_manifest,
    refusal,
)
from daslice.workflows.inference.model import InferredModel
from daslice.workflows.inference.nearby import NearbyRows
from daslice.workflows.inference.space import LOG_LIKELIHOOD, Space
from daslice.workflows.inference.summary import Summary
from daslice.workflows.inference.table import Entry, Stored
from daslice.workflows.inference.verification import changed_value, same_extras
from daslice.workflows.results.outputs import DATA, OUTPUTS, SD
from daslice.workflows.results.reader import DRAWS, Results, write_dataset
from daslice.workflows.store.folder import Store

_STATE, _SUMMARY, QUANTITIES = "state.npz", "summary.npz", "quantities.bin"
_DRAWS_FORMAT = 1  # the dataset is laid out as it was in format 1


class Folder:
    """An open folder, whose lock this run holds."""

    def __init__(
        self,
        store: Store,
        model: InferredModel,
        journal: Journal,
        old: dict[str, Any],
        new: dict[str, Any],
    ) -> None:
        self._store, self._model, self.manifest = store, model, old
        self.path = store.path
        self.journal = journal
        self._code_differs = old["model"] != new["model"]
        kept = {
            key: old["plan"][key]
            for key in ("seed", "n_eff", "chains")
            if old["plan"][key] is not None
        }
        self.goal = Goal(**new["plan"] | kept)
        self.renewals = old.get("renewals", old["plan"].get("renewals", 0))
        has_given_up = new["rejects"] and not old["rejects"]
        self.retries_failures = not has_given_up and (
            old["ended_in_failure"]
            or any(old[key] != new[key] for key in ("rejects", "timeout", "model"))
        )
        self.settings = {key: new[key] for key in ("rejects", "timeout", "model", "approximations")}

    def verify(self, evaluate: Callable[[Array], Call], note: Callable[[str], None]) -> None:
        """Refuse a model whose values changed. Even the same code may read a file that did."""
        checks: dict[bytes, Call] = {}

        def checked(row: Array) -> Call:
            checks[row.tobytes()] = evaluate(row)
            return checks[row.tobytes()]

        show = self._model.space.show
        if change := changed_value(self.journal, checked, show, thoroughly=self._code_differs):
            raise refusal(self.path, [change])
        if self._code_differs and checks:
            note(
                "The model's code or data differ from the stored run's, but the log-likelihood "
                "is the same at the stored points that were checked, so the run goes on."
            )
        if damaged := self.journal.stored.damaged:
            note(f"{damaged:,} stored evaluations are damaged, and are left out.")
        self._verify_extras(checks, note)

    def _verify_extras(self, checks: dict[bytes, Call], note: Callable[[str], None]) -> None:
        """A model may keep its values, and yet change its outputs."""
        model, form, records = self._model, self.manifest.get("extras"), self.journal.stored
        places = {
            records.rows[k].tobytes(): place
            for k, place in enumerate(self._places())
            if place and not records.has_residuals[k]
        }
        # Derived values may vary from call to call, but outputs may not, even in their order.
        have_changed = (self._code_differs or model.forward) and any(
            not same_extras(places[row].numbers(), call.extras)
            for row, call in checks.items()
            if row in places
        )
        if form and model.extras_form is None and not have_changed:
            model.adopt_extras(form)
        if places and (have_changed or form not in (None, model.extras_form)):
            note("The model's outputs or derived values have changed, so stored ones are not used.")
            self.update(extras_from=self.journal.size, extras=model.extras_form)

    def _places(self) -> list[Place | None]:
        """Of each stored record's extras, where they are still this model's."""
        records, first = self.journal.stored, self.manifest.get("extras_from", 0)
        pairs = zip(records.places, records.starts, strict=True)
        return [place if start >= first else None for place, start in pairs]

    def evaluations(self, ahead_from: float) -> Iterator[Stored]:
        """The stored calls. Failures are left out where they may now succeed."""
        records = self.journal.stored
        to_outputs = migrations.residuals_to_outputs(self._model.forward)
        first_failure = self.manifest.get("failures_from", 0)
        for k, place in enumerate(self._places()):
            status, start = int(records.statuses[k]), records.starts[k]
            is_ahead = bool(start >= ahead_from)
            is_retried = start < first_failure or (is_ahead and self.retries_failures)
            if status == CHECK or (status == FAILED and is_retried):
                continue
            place = to_outputs(place) if place and records.has_residuals[k] else place
            entry = Entry(status, float(records.values[k]), float(records.seconds[k]), place)
            yield Stored(records.rows[k], entry, is_ahead)

    def stored_state(self) -> bytes | None:
        path = self.path / _STATE
        return path.read_bytes() if path.exists() else None

    def stored_summary(self) -> Summary | None:
        return read_summary(self.path, self._model.space)

    def standing_draws(self, summary: Summary | None) -> RowDraws | None:
        """The exact draws that a new state may add to: the summary's, or any later written ones."""
        summarised = summary.draws if summary else None
        if not (self.path / _SUMMARY).exists():
            summarised = self._draws_of_format_2(summarised)
        stored = self.stored_draws() if self.manifest["draws_stand"] else None
        written = None if stored is None else self.rows_of(stored)
        return max(filter(None, [written, summarised]), key=lambda d: d.rows.shape[1], default=None)

    def _draws_of_format_2(self, of_its_state: RowDraws | None) -> RowDraws | None:
        """Only the manifest says whether its state's chains had warned."""
        parts = []
        with suppress(*UNREADABLE):
            if earlier := migrations.earlier_draws(self.path):
                parts.append(self._with_values(*earlier))
        has_warned = self.manifest.get("draws_have_state") and not self.manifest["draws_stand"]
        if of_its_state and not has_warned:
            parts.append(of_its_state)
        if not parts:
            return None
        return RowDraws(*(np.concatenate(own, axis=1) for own in zip(*parts, strict=True)))

    def rows_of(self, draws: xr.Dataset) -> RowDraws:
        parts = [draws[name].values for name in self._model.space.shapes]
        rows = np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)
        has_values = LOG_LIKELIHOOD in draws.coords and draws[LOG_LIKELIHOOD].ndim
        return self._with_values(rows, draws[LOG_LIKELIHOOD].values if has_values else None)

    def _with_values(self, rows: Array, values: Array | None) -> RowDraws:
        """Where the draws lack their log-likelihoods, the journal has them."""
        if values is None:
            records = self.journal.stored
            fine = records.statuses == FINE
            nearest = NearbyRows(records.rows[fine]).nearest(rows.reshape(-1, rows.shape[2]))
            values = np.append(records.values[fine], np.nan)[nearest].reshape(rows.shape[:2])
        return RowDraws(rows, values)

    def write_checkpoint(self, summary: bytes, state: bytes) -> None:
        """An older format becomes the present one here, once its summary is safe."""
        self._store.write(self.path / _SUMMARY, summary)
        entries: dict[str, Any] = {"plan": asdict(self.goal), "renewals": self.renewals}
        if self.manifest["format_version"] != FORMAT_VERSION:
            entries |= {"format_version": FORMAT_VERSION, "ending": self.ending()}
        self.update(**entries)
        self._store.write(self.path / _STATE, state)
        (self.path / migrations.EARLIER).unlink(missing_ok=True)

    def stored_draws(self) -> xr.Dataset | None:
        try:
            return Results(self.path).open(DRAWS)
        except (InputError, SweepError):  # damaged, and derived from the state anyway
            return None

    def ending(self) -> dict[str, Any] | None:
        """How the run that wrote the stored draws ended. None if it was stopped, or still ran."""
        if "ending" in self.manifest:
            return self.manifest["ending"]
        draws = self.stored_draws()
        return None if draws is None else migrations.ending_of(draws)

    def write_draws(self, result: xr.Dataset) -> None:
        if self._model.keeps_outputs == "unstored":
            result = result.drop_vars([OUTPUTS, DATA, SD], errors="ignore")
        write_dataset(self._store, DRAWS, result.assign_attrs(format_version=_DRAWS_FORMAT))

    def drop_draws(self) -> None:
        self._store.discard(self.path / DRAWS)

    def drop_all_but_the_journal(self) -> None:
        """They are of another posterior. The journal's failures are not used again either."""
        self.drop_draws()
        for name in (_SUMMARY, _STATE, migrations.EARLIER):
            (self.path / name).unlink(missing_ok=True)
        self.update(failures_from=self.journal.size, renewals=self.renewals + 1)

    def update(self, **entries: Any) -> None:
        if self.manifest | entries != self.manifest:
            self.manifest |= entries
            content = json.dumps(self.manifest, indent=1).encode()
            self._store.write(self.path / MANIFEST, content)


def read_summary(folder: Path, space: Space) -> Summary | None:
    """None if it is damaged, or of format 1. It takes no lock."""
    with suppress(*UNREADABLE, AttributeError):
        if (folder / _SUMMARY).exists():
            return Summary.unpacked((folder / _SUMMARY).read_bytes())
        return migrations.summary_of_format_2((folder / _STATE).read_bytes(), space)
    return None


@contextmanager
def open_folder(
    path: Path, model: InferredModel, goal: Goal, is_seeded: bool, timeout: float | None
) -> Iterator[Folder]:
    """An old folder keeps its goal, so that a larger n_eff only adds draws."""
    store = Store(path.expanduser())
    new = new_manifest(model, goal, timeout)
    with store.locked():
        old = read_manifest(store)
        journal = _journal_with_a_value(store, len(old["parameters"])) if old else None
        if old is None or journal is None:
            for name in (JOURNAL, _STATE, _SUMMARY):
                (store.path / name).unlink(missing_ok=True)
            store.write(store.path / MANIFEST, json.dumps(new).encode())
            old, journal = dict(new), Journal(store.path / JOURNAL, model.space.row_size)
        with journal:
            if changes := differences(old, new, is_seeded):
                raise refusal(store.path, changes)
            yield Folder(store, model, journal, old, new)


def stored_labels(path: Path) -> list[str] | None:
    """Those of the parameters of the run in this folder. Opening it reports any fault."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return list(json.loads((path.expanduser() / MANIFEST).read_bytes())["parameters"])
    return None


def _journal_with_a_value(store: Store, dim: int) -> Journal | None:
    """If every call so far has failed, a corrected one may have the folder."""
    journal = Journal(store.path / JOURNAL, dim)
    if (journal.stored.statuses == FINE).any():
        return journal
    journal.__exit__()
    if (store.path / DRAWS).exists():
        raise SweepError(
            f"{store.path / JOURNAL} is lost or empty, so nothing can show that the draws beside "
            f"it are of this model. Restore it from a copy, or choose another {option('out')}. "
            "daslice.load still opens the draws."
        )
    return None
