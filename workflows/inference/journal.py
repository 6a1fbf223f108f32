"""Exact evaluations on disk, each written as it arrives.

A record is a header of two little-endian uint32, the count of float64 that follow and their CRC-32.
They are the status, the log-likelihood, the seconds taken, the point in the user's units, and any
extras: outputs or derived values, which add 4 to the status. Without that mark, further numbers are
the whitened residuals of format 1. A record that is damaged, or that a kill cut short, is left out,
and no other with it.
"""

import functools
import mmap
import os
import struct
import threading
import time
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.arrays import Array
from daslice.workflows.store.folder import disk_errors

FINE, FAILED, CHECK = 0, 1, 2  # a check repeats an evaluation, to see that the model is the same
_HEADER = struct.Struct("<II")
_HAS_EXTRAS = 4
_STATUSES = {
    struct.pack("<d", status + mark)
    for status in (FINE, FAILED, CHECK)
    for mark in (0, _HAS_EXTRAS)
}


class Call(NamedTuple):
    """What one call of the exact level gave."""

    status: int
    value: float
    seconds: float
    extras: Array | None = None


class Place(NamedTuple):
    """Where some numbers can be read."""

    read: Callable[[int, int], Array]
    start: int  # in bytes
    size: int  # in numbers

    def numbers(self) -> Array:
        return self.read(self.start, self.size)


class Records(NamedTuple):
    """The whole records of a journal, with an item of each column for each."""

    starts: NDArray[np.int64]  # in bytes
    statuses: Array
    values: Array
    seconds: Array
    rows: Array
    places: list[Place | None]  # of the further numbers
    has_residuals: NDArray[np.bool_]  # whether those are the residuals of format 1
    damaged: int
    end: int  # what follows was cut short


def read_records(path: Path, dim: int, read: Callable[[int, int], Array] | None = None) -> Records:
    """After a damaged record, the next is found by its checksum."""
    starts, counts, heads, damaged, end, least = [], [], [], 0, 0, 3 + dim
    if path.exists() and path.stat().st_size:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            at = 0
            while (start := at + _HEADER.size) + 8 * least <= len(data):
                count, checksum = _HEADER.unpack_from(data, at)
                stop = start + 8 * count
                fits = count >= least and stop <= len(data)
                is_likely = fits and data[start : start + 8] in _STATUSES
                if is_likely and zlib.crc32(data[start:stop]) == checksum:
                    damaged += max(1, (at - end) // (stop - at)) if at > end else 0
                    starts.append(start)
                    counts.append(count)
                    heads.append(data[start : start + 8 * least])
                    at = end = stop
                else:
                    at += 1
            if end + _HEADER.size < len(data):  # a last record of full length was not cut short
                count = _HEADER.unpack_from(data, end)[0]
                if end + _HEADER.size + 8 * count == len(data):
                    damaged, end = damaged + 1, len(data)
    read = read or functools.partial(_read_from, path.absolute())
    numbers = np.frombuffer(b"".join(heads), "<f8").reshape(-1, least)
    marks, values, seconds = numbers[:, :3].T
    return Records(
        starts=np.array(starts, np.int64),
        statuses=marks % _HAS_EXTRAS,
        values=values,
        seconds=seconds,
        rows=numbers[:, 3:],
        places=[
            Place(read, start + 8 * least, count - least) if count > least else None
            for start, count in zip(starts, counts, strict=True)
        ],
        has_residuals=(marks < _HAS_EXTRAS) & (np.array(counts) > least),
        damaged=damaged,
        end=end,
    )


class Journal(AbstractContextManager["Journal"]):
    """The open file. `stored` are the records that it had when it was opened."""

    def __init__(self, path: Path, dim: int) -> None:
        self._path, self._lock = path, threading.Lock()
        self._synced = time.monotonic()
        with disk_errors(path.parent):
            self._file = path.open("a+b", buffering=0)
            self.stored = read_records(path, dim, self._read)
            self._is_torn = self.stored.end < path.stat().st_size
        self.size = self.stored.end  # in bytes, with what this run adds
        self.count = len(self.stored.rows)  # likewise

    def __exit__(self, *error: object) -> None:
        with self._lock, self._file, disk_errors(self._path.parent):
            os.fsync(self._file.fileno())

    def synced_size(self) -> int:
        """Once all records are on the disk itself."""
        with self._lock, disk_errors(self._path.parent):
            os.fsync(self._file.fileno())
            return self.size

    def append(self, row: Array, call: Call) -> Place | None:
        """Returns where the extras are."""
        extras = np.empty(0) if call.extras is None or call.status == CHECK else call.extras
        head = [call.status + (_HAS_EXTRAS if len(extras) else 0), call.value, call.seconds]
        content = np.concatenate([head, row, extras]).astype("<f8").tobytes()
        record = _HEADER.pack(len(content) // 8, zlib.crc32(content)) + content
        with self._lock, disk_errors(self._path.parent):
            if self._file.closed:
                return None
            if self._is_torn:
                self._cut_off(self.stored.end)
            self.size += len(record)
            while record:
                record = record[self._file.write(record) :]
            self.count += 1
            if time.monotonic() > self._synced + 1:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
            start = self.size - 8 * len(extras)
        return Place(self._read, start, len(extras)) if len(extras) else None

    def _read(self, start: int, count: int) -> Array:
        with self._lock:
            self._file.seek(start)  # writes go to the end regardless
            return np.frombuffer(self._file.read(8 * count), "<f8")

    def _cut_off(self, end: int) -> None:
        """The torn end is kept aside, in case it is more than the last write."""
        self._file.seek(end)
        self._path.with_name(f"cut-off-at-{end}.bin").write_bytes(self._file.read())
        self._file.truncate(end)
        self._is_torn = False


def _read_from(path: Path, start: int, count: int) -> Array:
    return np.fromfile(path, "<f8", count, offset=start)
