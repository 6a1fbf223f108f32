"""The folder of `infer(out=...)`: what the run is, its evaluations, and its draws."""

import json
import platform
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daslice.kernels.arrays import Array
from daslice.kernels.errors import InputError, SweepError, option
from daslice.kernels.inference.strategy import Plan
from daslice.study.model.probe import probes_differ
from daslice.workflows.inference.journal import CHECK, FINE, Journal, Outcome
from daslice.workflows.inference.model import InferredModel
from daslice.workflows.results.reader import DRAWS, Results, write_dataset
from daslice.workflows.store.cell_files import pack, unpack
from daslice.workflows.store.folder import Store

FORMAT_VERSION = 1
MANIFEST, _JOURNAL, _EARLIER = "inference.json", "evaluations.bin", "earlier.npz"
_THOROUGH_CHECKS = 6


class Folder:
    def __init__(self, store: Store, model: InferredModel, manifest: dict[str, Any]) -> None:
        self._store, self._model, self._manifest = store, model, manifest
        self.plan = Plan(**manifest["plan"])
        self.journal = Journal(store.path / _JOURNAL, model.space.dim)
        self.journal.replay_from(manifest["replay_from"])
        self._identity, self._is_checked = model.identity(), not self.journal.count
        self._lock, self._is_first = threading.Lock(), True

    def verify(self, evaluate: Callable[[Array], Outcome]) -> None:
        """Refuse a changed model. One that changes itself, as by a cache, is judged by values."""
        old = self._manifest
        if self._identity != old["model"] and self.journal.count:
            if not old["changes_itself"] and old["python"] == _python():
                raise self._refusal(["the likelihood or an approximation: its code or its data"])
            self._check(evaluate, _THOROUGH_CHECKS)
        if not self.journal.count:
            self._update(model=self._identity, python=_python())

    def check_once(self, evaluate: Callable[[Array], Outcome]) -> None:
        """Before a new evaluation joins the old ones: a file that the model reads may differ."""
        with self._lock:
            if not self._is_checked:
                self._check(evaluate, 1)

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
        return self.journal.rows[:first], self.journal.values[:first]

    def earlier_draws(self) -> Array | None:
        """The rows that were kept before the part that is replayed."""
        path = self._store.path / _EARLIER
        return unpack(path.read_bytes())["rows"] if path.exists() else None

    def begin_anew(self) -> None:
        """Go on from what is stored, where the run that stored it cannot be repeated."""
        if (stored := self._stored_draws()) is not None:
            parts = [stored[name].values for name in self._model.space.shapes]
            rows = np.concatenate([p.reshape(*p.shape[:2], -1) for p in parts], axis=2)
            self._store.write(self._store.path / _EARLIER, pack({"rows": rows}))
            self.plan = replace(self.plan, chains=len(rows))
        self.journal.__exit__()
        self.journal = Journal(self._store.path / _JOURNAL, self._model.space.dim)
        self.journal.replay_from(self.journal.count)
        self.plan = replace(self.plan, renewals=self.plan.renewals + 1)
        self._update(replay_from=self.journal.count, plan=asdict(self.plan), choices={})

    def save(self, result: xr.Dataset) -> None:
        """Never over draws that got further."""

        def reach(draws: xr.Dataset) -> tuple[int, int]:
            return draws.attrs["learning_exact_evals"], draws.sizes["draw"]

        if (stored := self._stored_draws()) is None or reach(result) >= reach(stored):
            write_dataset(self._store, DRAWS, result.assign_attrs(format_version=FORMAT_VERSION))

    def _stored_draws(self) -> xr.Dataset | None:
        try:
            return Results(self._store.path).open(DRAWS)
        except (InputError, SweepError):  # damaged, and derived from the journal anyway
            return None

    def _check(self, evaluate: Callable[[Array], Outcome], count: int) -> None:
        journal, self._is_checked = self.journal, True
        usable = np.flatnonzero((journal.statuses == FINE) & np.isfinite(journal.values))
        highest = usable[np.argsort(-journal.values[usable])]
        places = np.unique((np.linspace(0.3, 0.95, count) * len(highest)).astype(int))
        for index in highest[places[: len(highest)]]:
            row, old = journal.rows[index], journal.values[index]
            new = evaluate(row)
            if not np.isclose(new.value, old, rtol=1e-9, atol=1e-6):
                point = self._model.space.show(row)
                raise self._refusal([f"the log-likelihood at {point}: was {old}, is {new.value}"])
            journal.append(row, new._replace(status=CHECK))

    def _update(self, **entries: Any) -> None:
        self._manifest |= entries
        content = json.dumps(self._manifest, indent=1).encode()
        self._store.write(self._store.path / MANIFEST, content)

    def _refusal(self, changes: list[str]) -> SweepError:
        return _refusal(self._store.path, changes)


@contextmanager
def open_folder(path: Path, model: InferredModel, plan: Plan, is_seeded: bool) -> Iterator[Folder]:
    """An old folder keeps its plan, so that the run repeats itself up to where it was."""
    store, space = Store(path.expanduser()), model.space
    new = {
        "format_version": FORMAT_VERSION,
        "plan": asdict(plan),
        "parameters": space.labels,
        "prior": space.signature(),
        "starts": space.rows(space.starts()).ravel().tolist(),
        "model": None,
        "python": _python(),
        "changes_itself": False,
        "choices": {},
        "replay_from": 0,
    }
    with store.locked():
        if (old := _read_manifest(store)) and (changes := _changes(old, new, is_seeded)):
            raise _refusal(store.path, changes)
        if old is None:
            store.write(store.path / MANIFEST, json.dumps(new).encode())
        folder = Folder(store, model, old or new)
        try:
            yield folder
        finally:
            folder.journal.__exit__()


def _read_manifest(store: Store) -> dict[str, Any] | None:
    path = store.path / MANIFEST
    if not path.exists():
        if any((store.path / name).exists() for name in ("study.json", _JOURNAL, DRAWS)):
            raise SweepError(f"{store.path} holds other results. Choose another {option('out')}.")
        return None
    try:
        manifest = json.loads(path.read_bytes())
        version = int(manifest["format_version"])
    except (ValueError, KeyError, TypeError) as error:
        raise SweepError(f"{path} is damaged ({error!r}). Restore it from a copy.") from None
    if version > FORMAT_VERSION:
        raise SweepError(
            f"{store.path} is in format {version}, and this daslice reads up to format "
            f"{FORMAT_VERSION}. Upgrade daslice."
        )
    return manifest


def _changes(old: dict[str, Any], new: dict[str, Any], is_seeded: bool) -> list[str]:
    if old["parameters"] != new["parameters"]:
        return [f"the parameters: were {', '.join(old['parameters'][:20])}"]
    changes = [
        f"the prior of {label}"
        for label, values in old["prior"].items()
        if len(values) != len(now := new["prior"][label])
        or not np.allclose(values, now, rtol=1e-9, atol=0)
    ]
    if not changes and probes_differ({"x0": old["starts"]}, {"x0": new["starts"]}):
        changes.append("x0")
    for key, is_given in (("seed", is_seeded), ("chains", new["plan"]["chains"] is not None)):
        if is_given and old["plan"][key] != new["plan"][key]:
            changes.append(f"{key}: was {old['plan'][key] or 'not given'}, is {new['plan'][key]}")
    return changes[:20]


def _refusal(path: Path, changes: list[str]) -> SweepError:
    return SweepError(
        f"{path} holds evaluations of a different model or run. What differs:\n"
        + "".join(f"  - {change}\n" for change in changes)
        + f"Nothing was changed. Undo that to go on here, or choose another {option('out')}."
    )


def _python() -> str:
    return ".".join(platform.python_version_tuple()[:2])
