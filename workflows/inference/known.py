"""`known=`: evaluations that were paid for elsewhere, and count as if this run had made them."""

import math
import os
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from daslice.kernels.arrays import Array, real_array
from daslice.kernels.errors import InputError
from daslice.kernels.inference.state import State
from daslice.kernels.inputs import suggest
from daslice.kernels.target.names import element_names
from daslice.study.table.columns import read_columns
from daslice.workflows.inference.calls import Calls
from daslice.workflows.inference.folder import read_summary
from daslice.workflows.inference.journal import FINE, Place, read_records
from daslice.workflows.inference.manifest import (
    JOURNAL,
    MANIFEST,
    DamagedManifest,
    changed_priors,
    read_manifest,
)
from daslice.workflows.inference.model import InferredModel
from daslice.workflows.inference.nearby import NearbyRows
from daslice.workflows.inference.resuming import give, usable
from daslice.workflows.inference.space import LOG_LIKELIHOOD, Space
from daslice.workflows.inference.summary import Summary
from daslice.workflows.inference.table import Entry, Stored
from daslice.workflows.inference.verification import (
    OF_A_JOURNAL,
    OF_A_TABLE,
    same_extras,
    spread_points,
)
from daslice.workflows.store.folder import Store

_CHECKS = 5


class Known(NamedTuple):
    """Evaluations from a table or from another run, a row each."""

    rows: Array
    values: Array
    places: list[Place | None]  # of their extras
    manifest: dict[str, Any] | None = None  # of that run
    summary: Summary | None = None  # of that run, if it had this prior

    def at(self, indices: Any) -> "Known":
        places = [self.places[index] for index in indices]
        return self._replace(rows=self.rows[indices], values=self.values[indices], places=places)


def read_known(given: Any, space: Space) -> Known:
    is_path = isinstance(given, str | os.PathLike)
    if is_path and Path(given).expanduser().is_dir():
        known = _of_a_run(Path(given).expanduser(), space)
    else:
        names = [*space.labels, LOG_LIKELIHOOD]
        table = (
            _of_a_file(Path(given).expanduser(), names) if is_path else _of_columns(given, space)
        )
        known = Known(table[:, :-1], table[:, -1], [None] * len(table))
    if not (np.isfinite(known.values) & np.isfinite(known.rows).all(axis=1)).any():
        raise InputError("known holds no evaluation with a finite log-likelihood")
    # Elsewhere, -inf may only be the edge of another prior.
    has_value = known.values < math.inf if known.summary else np.isfinite(known.values)
    kept = np.flatnonzero(has_value & np.isfinite(known.rows).all(axis=1))
    return known.at(kept[np.sort(np.unique(known.rows[kept], axis=0, return_index=True)[1])])


def learn_known(
    known: Known, state: State, calls: Calls, model: InferredModel, note: Callable[[str], None]
) -> None:
    """The state is given them once. The table gets them if they can stand for calls."""
    space, ledger = model.space, calls.ledger
    checksum = str(zlib.crc32(np.column_stack([known.rows, known.values]).tobytes()))
    known = known.at(usable(space, known.rows)[0])
    if not np.isfinite(known.values).any():
        return note("No known evaluation lies inside the prior, so none is used.")
    if checksum not in ledger.known:
        # A search is taken over only on the terms on which a run would go on from its own.
        is_other_code = known.summary and (known.manifest or {})["model"] != model.identity()
        checked = spread_points(known.rows, known.values)[: None if is_other_code else _CHECKS]
        if calls.calls_left < len(checked):
            return note("max_evals leaves no calls to check known= with, so it is not used.")
        is_the_same, has_same_extras = _check(known.at(checked), state, model, calls)
        ledger.known[checksum] = is_the_same and has_same_extras
        _give_new(known.at(np.flatnonzero(is_the_same | np.isfinite(known.values))), state, space)
        if known.summary and is_the_same and not state.search.multistart.optima:
            known.summary.hand_to(state)
            state.search.multistart.pending += state.search.multistart.given_starts()
    if ledger.known[checksum]:
        entries = zip(known.rows, known.values.tolist(), known.places, strict=True)
        calls.table.load(
            Stored(row, Entry(FINE, value, 0.0, place)) for row, value, place in entries
        )
    return None


def _give_new(known: Known, state: State, space: Space) -> None:
    seen = NearbyRows(space.rows(state.evaluations.seen.points))
    is_new = seen.nearest(known.rows) == seen.count
    give(state, space, known.rows[is_new], known.values[is_new])


def _check(known: Known, state: State, model: InferredModel, calls: Calls) -> tuple[bool, bool]:
    """Refuse values that are not the model's.

    Returns whether they are those of a run, to all digits that matter, and whether the extras are.
    """
    space, best = model.space, known.values.max()
    points = space.coordinates(known.rows)
    values = state.evaluations.log_likelihoods(points).values
    is_finite = np.isfinite(known.values)
    for row, old, new in zip(known.rows, known.values, values, strict=True):
        if old > -math.inf and not OF_A_TABLE.allows(old, new, best):
            shift = (values - known.values)[is_finite]
            is_constant = len(shift) > 1 and np.ptp(shift) < 0.01 * abs(shift[0])
            raise InputError(
                f"known is not of this model: at {space.show(row)} its log-likelihood is {old}, "
                f"and the model's is {new}. "
                + (
                    f"All that were checked differ by about {shift[0]:.6g}: add that constant."
                    if is_constant
                    else "It must not include the prior, and its numbers need enough digits."
                )
            )
    if known.manifest is None:
        return False, False
    ours = calls.table.at(space.rows(points), model.extras_size)
    pairs = [(place, own) for place, own in zip(known.places, ours, strict=True) if place]
    has_same_extras = known.manifest.get("extras") == model.extras_form and all(
        same_extras(place.numbers(), own) for place, own in pairs
    )
    pairs_of_values = zip(known.values, values, strict=True)
    return all(OF_A_JOURNAL.allows(*pair, best) for pair in pairs_of_values), has_same_extras


def _of_a_run(path: Path, space: Space) -> Known:
    """It takes no lock and writes nothing, so that run may still be going."""
    if not (path / MANIFEST).exists():
        raise InputError(f"known: {path} is not the folder of an inference: it has no {MANIFEST}")
    try:
        manifest = read_manifest(Store(path)) or {}
    except DamagedManifest:  # the check of the values shows whether these are its parameters
        manifest = {"parameters": space.labels}
    labels = manifest["parameters"]
    if set(labels) != set(space.labels):
        raise InputError(
            f"known: the run in {path} has the parameters {', '.join(labels[:20])}, "
            f"and this one has {', '.join(space.labels[:20])}"
        )
    has_this_prior = (
        labels == space.labels
        and "prior" in manifest
        and not changed_priors(manifest["prior"], space.signature())
    )
    summary = read_summary(path, space) if has_this_prior else None
    records = read_records(path / JOURNAL, len(labels))
    has_extras = (records.starts >= manifest.get("extras_from", 0)) & ~records.has_residuals
    places = [place if has else None for place, has in zip(records.places, has_extras, strict=True)]
    rows = records.rows[:, [labels.index(label) for label in space.labels]]
    known = Known(rows, records.values, places, manifest, summary)
    return known.at(np.flatnonzero(records.statuses == FINE))


def _of_a_file(path: Path, names: list[str]) -> Array:
    try:
        return read_columns(path, names)
    except InputError as error:
        raise InputError(
            f"known: {error} If in doubt, read the table yourself, and give known= a DataFrame."
        ) from None


def _of_columns(given: Any, space: Space) -> Array:
    """A vector parameter is one entry with a row for each evaluation, or a column an element."""
    if isinstance(given, xr.Dataset) and {"chain", "draw"} <= set(given.dims):
        given = {
            name: one.values.reshape(-1, *one.shape[2:])
            for name, one in given.variables.items()
            if one.dims[:2] == ("chain", "draw")
        }
    if not isinstance(given, Mapping | pd.DataFrame):
        raise InputError(
            "known must be the folder of a run, a table's file, a DataFrame or a dict of columns, "
            f"not {type(given).__name__}"
        )
    parts: list[Array] = []
    for name, shape in (space.shapes | {LOG_LIKELIHOOD: ()}).items():
        own = [name] if name in given else element_names({name: shape})
        if missing := [label for label in own if label not in given]:
            hint = suggest(missing[0], [str(column) for column in given])
            raise InputError(f"known has no column {missing[0]!r}. {hint}")
        for label in own:
            column = given[label].tolist() if isinstance(given, pd.DataFrame) else given[label]
            values = np.atleast_1d(real_array(column, f"known[{label!r}]"))
            wanted = (len(parts[0] if parts else values), *(shape if label == name else ()))
            if values.shape != wanted:
                raise InputError(f"known[{label!r}] has shape {values.shape}, not {wanted}")
            parts.append(values.reshape(len(values), math.prod(wanted[1:])))
    return np.concatenate(parts, axis=1)
