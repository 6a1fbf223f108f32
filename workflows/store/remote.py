"""A results folder at an fsspec URL. A run works in a local copy, and sends what it finishes."""

import hashlib
import os
import re
import shutil
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import fsspec

from daslice.kernels.errors import DasliceError, InputError, SweepError
from daslice.kernels.user_cache import cache_folder
from daslice.workflows.store.cell import Cell
from daslice.workflows.store.folder import Store

_METADATA = "zarr.json"
_FETCHED = ("study.json", "statistics.json", "summary.zarr", "details.zarr", "failures", "cells")


def local_path(location: str | Path) -> Path | None:
    """None for a URL that is not a folder of this machine."""
    text = str(location)
    if text.startswith("file:///") and "::" not in text:
        path = Path(text.removeprefix("file://"))
        return path if path.exists() else Path(unquote(str(path)))  # as `Path.as_uri` writes it
    if "://" in text:
        return None
    scheme = re.match(r"(\w{2,}):[/\\]", text)
    if scheme and scheme[1] in fsspec.available_protocols() and not os.path.exists(text):
        raise InputError(f"{text} looks like a URL that has lost a slash: pass it as text")
    return Path(text).expanduser()


def below(url: str, name: str) -> str:
    """In a chained URL, the first link with a path gets the name."""
    links = url.split("::")
    first = next((k for k, link in enumerate(links) if "://" in link), 0)
    links[first] += name if links[first].endswith("/") else f"/{name}"
    return "::".join(links)


def open_store(out: str | Path, name: str | None, storage_options: dict[str, Any] | None) -> Store:
    """The store out/name, or without a name `out` itself."""
    if (path := local_path(out)) is not None:
        return Store(path / name if name else path)
    return RemoteStore(below(str(out), name) if name else str(out).rstrip("/"), storage_options)


@contextmanager
def remote_errors(url: str) -> Iterator[None]:
    try:
        yield
    except DasliceError:
        raise
    except Exception as error:  # each filesystem has errors of its own
        raise SweepError(f"cannot use {url}: {str(error) or type(error).__name__}") from error


def send(files: Any, contents: dict[str, bytes]) -> None:
    """Write files by their paths on an fsspec filesystem."""
    if not files.async_impl:  # an object store has no folders, and would make a mistyped bucket
        for parent in {path.rpartition("/")[0] for path in contents}:
            files.makedirs(parent, exist_ok=True)
    if contents:
        files.pipe(contents)


class RemoteStore(Store):
    """Checkpoints stay in the local copy, which is kept for as long as it has any.

    A zarr group's own metadata is sent last and removed first, so a group that has it is whole.
    """

    def __init__(self, url: str, storage_options: dict[str, Any] | None) -> None:
        super().__init__(cache_folder() / "remote" / hashlib.sha256(url.encode()).hexdigest()[:16])
        self.location, self.storage_options = url, storage_options
        with remote_errors(url):
            self._files, self._root = fsspec.url_to_fs(url, **storage_options or {})
        self._root = self._root.rstrip("/")

    def opened(self) -> AbstractContextManager[None]:
        return self.locked()

    @contextmanager
    def locked(self) -> Iterator[None]:
        """It keeps out only this machine's other runs, since an object store has no locks."""
        with super().locked():
            with remote_errors(self.location):
                self._catch_up()
            yield
            if not any(self.checkpoints.glob("*")):
                self._empty_local_copy()

    @contextmanager
    def staged(self, destination: Path) -> Iterator[Path]:
        with super().staged(destination) as aside:
            yield aside
        if self.checkpoints not in destination.parents:
            self._send(destination)

    def discard(self, folder: Path) -> None:
        if folder.exists() and self.checkpoints not in folder.parents:
            self._remove(folder)
        super().discard(folder)

    def set_aside(self, damaged: Path) -> Path:
        self._remove(damaged)
        aside = super().set_aside(damaged)
        self._send(aside)
        return aside

    def clear_failure(self, cell: Cell) -> None:
        if self._failure(cell).exists():
            self._remove(self._failure(cell))
        super().clear_failure(cell)

    def _catch_up(self) -> None:
        """Fetch what the local copy lacks, and send the cells that a killed run could not."""
        self._files.invalidate_cache()
        names = self._whole_files()
        manifest = (
            self._files.cat_file(self._remote("study.json")) if "study.json" in names else b""
        )
        if not self.manifest_path.exists() or not manifest:
            self._empty_local_copy()
        elif self.manifest_path.read_bytes() != manifest:
            # Another machine has run since. The marks of the checkpoints show if they still serve.
            self._empty_local_copy(but=self.checkpoints)
        missing = defaultdict(list)
        for name in names:
            if not (self.path / (group := _group_of(name) or name)).exists():
                missing[group].append(name)
        for group, members in missing.items():
            self._fetch(group, members)
        for cell in self.cells.glob("*"):
            if f"cells/{cell.name}/{_METADATA}" not in names:
                self._send(cell)
        if manifest:
            self.cells.mkdir(exist_ok=True)

    def _whole_files(self) -> set[str]:
        found = [path[len(self._root) + 1 :] for path in self._files.find(self._root)]
        names = {n for n in found if n.split("/")[0] in _FETCHED and ".." not in n.split("/")}
        return {n for n in names if not _group_of(n) or f"{_group_of(n)}/{_METADATA}" in names}

    def _fetch(self, group: str, names: list[str]) -> None:
        paths = [self._remote(name) for name in names]
        contents = self._files.cat_ranges(paths, [None] * len(paths), [None] * len(paths))
        with super().staged(self.path / group) as aside:
            for name, content in zip(names, contents, strict=True):
                if isinstance(content, Exception):
                    raise content
                path = aside / Path(name).relative_to(group)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)

    def _send(self, path: Path) -> None:
        last = path / _METADATA if path.is_dir() else path
        others = [file for file in path.rglob("*") if file.is_file() and file != last]
        if path.is_dir():
            self._remove(path)
        with remote_errors(self.location):
            for batch in (others, [last] if last.exists() else []):
                send(self._files, {self._remote(file): file.read_bytes() for file in batch})

    def _remove(self, path: Path) -> None:
        with remote_errors(self.location):
            found = self._files.find(self._remote(path))
            for file in sorted(found, key=lambda file: file != self._remote(path / _METADATA)):
                self._files.rm_file(file)

    def _remote(self, path: Path | str) -> str:
        return f"{self._root}/{(self.path / path).relative_to(self.path).as_posix()}"

    def _empty_local_copy(self, but: Path | None = None) -> None:
        for path in self.path.iterdir():
            if path.is_dir() and path != but:
                shutil.rmtree(path, ignore_errors=True)
            elif path.is_file() and not path.name.startswith(".lock"):
                path.unlink()


def _group_of(name: str) -> str | None:
    """The zarr group that a file is part of."""
    head, ending, _ = name.partition(".zarr/")
    return f"{head}.zarr" if ending else None
