"""A study's results folder: its layout, its lock, and writes that are whole or absent."""

import errno
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import filelock

from daslice.kernels.errors import SweepError, option
from daslice.workflows.store.cell import Cell, parse_stored_name

FORMAT_VERSION = 2


def check_format(version: Any, where: object, latest: int = FORMAT_VERSION) -> None:
    if not isinstance(version, int):
        raise SweepError(f"{where} has no format version: daslice did not write it")
    if version > latest:
        raise SweepError(
            f"{where} is in format {version}, and this daslice reads up to format "
            f"{latest}. Upgrade daslice."
        )


class Store:
    """Only the driver that holds the lock writes. Anyone may read, at any time."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.location = str(self.path)  # as users know it
        self.storage_options: dict[str, Any] | None = None
        self.manifest_path = self.path / "study.json"
        self.cells = self.path / "cells"
        self.checkpoints = self.path / "checkpoints"
        self._failures = self.path / "failures"
        self._staging = self.path / ".staging"
        self._lock = self.path / ".lock"

    def opened(self) -> AbstractContextManager[None]:
        """For one who only reads."""
        return nullcontext()

    @contextmanager
    def locked(self) -> Iterator[None]:
        with disk_errors(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            lock: filelock.BaseFileLock
            if _has_file_locks(self.path):
                lock = filelock.FileLock(self._lock, timeout=1)
            else:
                lock = filelock.SoftFileLock(self._lock.with_suffix(".soft"), timeout=1)
            try:
                lock.acquire()
            except filelock.Timeout:
                raise SweepError(
                    f"another daslice run is already writing to {self.location}. "
                    f"Wait for it, stop it, or choose another {option('out')}. If you are sure "
                    "that none is running on any machine, a killed one has left its lock "
                    f"behind: delete {lock.lock_file} and try again."
                ) from None
        try:
            shutil.rmtree(self._staging, ignore_errors=True)  # what a killed driver left
            yield
        finally:
            shutil.rmtree(self._staging, ignore_errors=True)
            lock.release()

    @contextmanager
    def staged(self, destination: Path) -> Iterator[Path]:
        """Yield a path to write a file or folder at, then rename it to `destination`."""
        aside = self._staging / uuid.uuid4().hex
        with disk_errors(self.path):
            self._staging.mkdir(exist_ok=True)
            yield aside
            destination.parent.mkdir(parents=True, exist_ok=True)
            if destination.is_dir():
                replaced = self._replaced(destination)
                replaced.mkdir(exist_ok=True)
                destination.rename(replaced / uuid.uuid4().hex)
                os.replace(aside, destination)
                shutil.rmtree(replaced, ignore_errors=True)  # NFS keeps what a reader has open
            else:
                os.replace(aside, destination)

    def is_replacing(self, folder: Path) -> bool:
        """A folder that is replaced is absent for a moment."""
        return self._replaced(folder).exists()

    def _replaced(self, folder: Path) -> Path:
        return self._staging / f"replaced-{folder.name}"

    def write(self, destination: Path, content: bytes) -> None:
        with self.staged(destination) as aside, aside.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())

    def sync(self, folder: Path) -> None:
        """Put a folder on the disk itself, so that a power cut cannot take it."""
        with disk_errors(self.path):
            for path in [*folder.rglob("*"), folder, folder.parent]:
                descriptor = os.open(path, os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                except OSError as error:
                    if error.errno != errno.EINVAL:  # some filesystems sync no folders
                        raise
                finally:
                    os.close(descriptor)

    def discard(self, folder: Path) -> None:
        """Remove a folder, such that no kill leaves half of it in place."""
        if folder.exists():
            with disk_errors(self.path):
                self._staging.mkdir(exist_ok=True)
                shutil.rmtree(folder.rename(self._staging / uuid.uuid4().hex))

    def set_aside(self, damaged: Path) -> Path:
        with disk_errors(self.path):
            (self.path / "damaged").mkdir(exist_ok=True)
            return damaged.rename(self.path / "damaged" / f"{uuid.uuid4().hex[:6]}-{damaged.name}")

    def finished(self) -> dict[str, list[int]]:
        """The stored lengths by each cell's name, longest first. A kill can leave more than one."""
        lengths: dict[str, list[int]] = {}
        for name in _names(self.cells):
            if parsed := parse_stored_name(name):
                lengths.setdefault(parsed[0], []).append(parsed[1])
        return {name: sorted(draws, reverse=True) for name, draws in lengths.items()}

    def holds_work(self) -> bool:
        return bool(_names(self.cells) or _names(self.checkpoints))

    def failures(self) -> dict[str, str]:
        """The last error of each cell that failed, by cell name."""
        errors = {}
        for name in _names(self._failures):
            try:
                errors[name.removesuffix(".txt")] = (self._failures / name).read_text("utf-8")
            except FileNotFoundError:  # a running sweep has just retried it
                continue
        return errors

    def record_failure(self, cell: Cell, message: str) -> None:
        self.write(self._failure(cell), message.encode(errors="replace"))

    def clear_failure(self, cell: Cell) -> None:
        self._failure(cell).unlink(missing_ok=True)

    def _failure(self, cell: Cell) -> Path:
        return self._failures / f"{cell.name}.txt"


def write_file(path: Path, content: bytes) -> None:
    """Replace a derived file, which needs no lock."""
    aside = path.with_name(f".{uuid.uuid4().hex}.part")
    with disk_errors(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            aside.write_bytes(content)
            os.replace(aside, path)
        finally:
            aside.unlink(missing_ok=True)


@contextmanager
def disk_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = f"the disk is full ({error.strerror})" if full else str(error)
        raise SweepError(
            f"cannot write to {folder}: {cause}. What is stored there is unharmed. "
            f"{'Free some space' if full else 'Mend that'}, and run the same command again."
        ) from None


def _has_file_locks(folder: Path) -> bool:
    """NFS, Lustre and others without them each answer with an error of their own."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _names(folder: Path) -> list[str]:
    return os.listdir(folder) if folder.is_dir() else []
