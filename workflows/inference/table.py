"""The one table of what has been paid for, in the user's own units. No point is in it twice.

It holds this run's calls, the journal's records, and those of `known=`. Every evaluation looks
here first.
"""

import hashlib
import os
import tempfile
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from daslice.kernels.arrays import Array
from daslice.workflows.inference.journal import FINE, Call, Journal, Place
from daslice.workflows.inference.nearby import NearbyRows
from daslice.workflows.store.folder import disk_errors

_BYTES_IN_MEMORY = 2**26


class Entry(NamedTuple):
    """A call, with the place of its *extras*: a solver's outputs, or else derived values."""

    status: int
    value: float
    seconds: float
    place: Place | None


class Stored(NamedTuple):
    """An entry from a journal."""

    row: Array
    entry: Entry
    is_ahead: bool = False  # of the state: its step was not stored, and will be made again


class EvaluationTable:
    """Extras stay on disk: in a journal, or in a temporary file that is in memory while small."""

    def __init__(self, elements: list[int], journal: Journal | None) -> None:
        """`elements` are those of a row that a call depends on. The others are nuisance."""
        self._elements, self._journal = np.array(elements, dtype=np.intp), journal
        self._entries: dict[bytes, Entry] = {}
        self._ahead: dict[bytes, Array] = {}  # their rows
        # Stored rows that have not been asked for. Another processor may round them anew.
        self._unclaimed: list[tuple[NearbyRows, list[bytes | None]]] = []
        self._with_extras: list[tuple[Array, Place]] = []
        self._tree: NearbyRows | None = None  # of those
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        self._lock = threading.RLock()

    def close(self) -> None:
        with self._lock:
            self._file.close()

    def key(self, row: Array) -> bytes:
        """A digest, since long slice chains make millions of calls."""
        return hashlib.blake2b(row[self._elements].tobytes(), digest_size=16).digest()

    def load(self, stored: Iterable[Stored]) -> None:
        """Take in earlier calls. A point's entry is replaced only by a more complete one."""
        rows, keys = [], list[bytes | None]()
        for row, entry, is_ahead in stored:
            key = self.key(row)
            if _worth(entry) > _worth(self._entries.get(key)):
                self._enter(row, entry)
                rows.append(row[self._elements])
                keys.append(key)
                if is_ahead:
                    self._ahead[key] = row
        if rows:
            self._unclaimed.append((NearbyRows(np.array(rows)), keys))

    def add(self, row: Array, call: Call) -> None:
        """A call that has just been made."""
        place = None
        if self._journal:
            place = self._journal.append(row, call)
        elif call.extras is not None:
            place = self._written(call.extras)
        self._enter(row, Entry(call.status, call.value, call.seconds, place))

    def find(self, row: Array) -> Entry | None:
        """A stored row may stand in, once, for one that differs from it by rounding."""
        key = self.key(row)
        with self._lock:
            for nearby, keys in self._unclaimed if key not in self._entries else ():
                for index in nearby.all_near(row[self._elements]):
                    stored, keys[index] = keys[index], None
                    if stored is not None:
                        self._entries[key] = self._entries[stored]
                        if stored in self._ahead:
                            self._ahead[key] = self._ahead.pop(stored)
                        return self._entries[key]
            return self._entries.get(key)

    def is_ahead(self, key: bytes) -> bool:
        return key in self._ahead

    @property
    def has_rows_ahead(self) -> bool:
        return bool(self._ahead)

    def catch_up(self, keys: Iterable[bytes] | None = None) -> list[Stored]:
        """These entries, or else all, are no longer ahead. Returns those that were."""
        with self._lock:
            ahead = [key for key in (self._ahead if keys is None else keys) if key in self._ahead]
            return [Stored(self._ahead.pop(key), self._entries[key]) for key in ahead]

    def places(self, rows: Array) -> list[Place | None]:
        """Of the extras at these rows, or at those that differ from them by rounding."""
        with self._lock:
            entries = [self._entries.get(self.key(row)) for row in rows]
            places = [entry.place if entry else None for entry in entries]
            missed = [index for index, entry in enumerate(entries) if entry is None]
            if missed and self._with_extras:
                if self._tree is None or self._tree.count != len(self._with_extras):
                    self._tree = NearbyRows(np.array([row for row, _ in self._with_extras]))
                nearest = self._tree.nearest(rows[missed][:, self._elements])
                for index, other in zip(missed, nearest.tolist(), strict=True):
                    if other < self._tree.count:
                        places[index] = self._with_extras[other][1]
        return places

    def at(self, rows: Array, size: int) -> Array:
        """The extras at each row, with NaN where there are none."""
        places = self.places(rows)
        found = np.full((len(rows), size), np.nan)
        for k, place in enumerate(places):
            if place is not None and place.size == size:
                found[k] = found[k - 1] if k and place is places[k - 1] else place.numbers()
        return found

    def _enter(self, row: Array, entry: Entry) -> None:
        with self._lock:
            self._entries[self.key(row)] = entry
            if entry.place:
                self._with_extras.append((row[self._elements], entry.place))

    def _written(self, numbers: Array) -> Place:
        with self._lock, disk_errors(Path(tempfile.gettempdir())):
            start = self._file.seek(0, os.SEEK_END)
            self._file.write(numbers.tobytes())
        return Place(self._read, start, len(numbers))

    def _read(self, start: int, size: int) -> Array:
        with self._lock:
            self._file.seek(start)
            return np.frombuffer(self._file.read(8 * size))


def _worth(entry: Entry | None) -> int:
    """A success replaces a failure, and one with extras one without."""
    if entry is None:
        return 0
    return 1 + (entry.place is not None) + 2 * (entry.status == FINE)
