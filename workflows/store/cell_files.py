"""A finished cell: one immutable zarr group with the traces, a record, and checksums.

zarr reads a missing chunk as its fill value without a word, so every read is checked here.
"""

import io
import json
import shutil
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import zarr
import zarr.errors
from zarr.storage import FsspecStore, LocalStore

from daslice.kernels.arrays import Arrays
from daslice.kernels.errors import SweepError
from daslice.workflows.store.cell import Cell
from daslice.workflows.store.folder import Store

_DIMENSIONS = {
    "f": ("draw", "quantity"),
    "control": ("draw", "quantity"),
    "x": ("state_draw", "dim"),
    "opening": ("step", "column"),
    "snapshot": ("byte",),
}
_CHUNK_NUMBERS = 2**21
FOREIGN = "was computed for another model, or with other options"
REMEDY = "Run the study again: that sets it aside and computes it anew."


class UnusableCell(SweepError):
    """`fault` is the end of a sentence about the cell."""

    def __init__(self, where: object, fault: str) -> None:
        super().__init__(f"the cell {where} {fault}. {REMEDY}")
        self.fault = fault


class DamagedCell(UnusableCell):
    def __init__(self, where: object, cause: object) -> None:
        super().__init__(where, f"is damaged ({cause})")


def zarr_store(path: Path) -> Any:
    """Given text, zarr may read a # or ? as part of a URL, and write somewhere else."""
    return LocalStore(path)


def zarr_source(location: str, storage_options: dict[str, Any] | None) -> Any:
    if "://" not in location:
        return LocalStore(Path(location), read_only=True)
    return FsspecStore.from_url(location, storage_options, read_only=True)


def pack(arrays: Arrays) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def unpack(content: bytes) -> Arrays:
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        return {name: archive[name] for name in archive.files}


def write_cell(
    store: Store, cell: Cell, record: dict[str, Any], trace: Arrays, snapshot: Arrays
) -> None:
    arrays = {**trace, "snapshot": np.frombuffer(pack(snapshot), np.uint8)}
    with store.staged(store.cells / cell.stored_name(record["draws"])) as aside:
        for name, values in arrays.items():
            rows = max(1, min(len(values), _CHUNK_NUMBERS // values[:1].size))
            zarr.create_array(
                zarr_store(aside / name),
                data=values,
                chunks=(rows, *values.shape[1:]),
                compressors=None,  # random floats do not compress
                dimension_names=_DIMENSIONS[name],
                config={"write_empty_chunks": True},
            )
        _close_group(aside, record, {name: _checksum(values) for name, values in arrays.items()})


def copy_cell(source: Path, store: Store, mark: dict[str, Any]) -> None:
    """Take another study's cell, and mark it as this one's."""
    attributes = _attributes(source, thorough=True)
    with store.staged(store.cells / source.name) as aside:
        shutil.copytree(source, aside)
        (aside / "zarr.json").unlink()
        _close_group(aside, json.loads(attributes["record"]) | mark, attributes["arrays"])


def _close_group(folder: Path, record: dict[str, Any], checksums: dict[str, int]) -> None:
    content = {
        "record": json.dumps(record),  # as text, since JSON proper has no NaN
        "arrays": checksums,
        "files": _file_checksums(folder),
    }
    zarr.create_group(zarr_store(folder), attributes={**content, "checksum": _seal(content)})


def read_record(path: Path, thorough: bool = False) -> dict[str, Any]:
    """The cell's record, with a `key` of its draws. `thorough` also checks every file."""
    attributes = _attributes(path, thorough)
    key = "{}-{f}-{x}".format(path.name, **attributes["arrays"])
    return json.loads(attributes["record"]) | {"key": key}


def _attributes(path: Path, thorough: bool) -> dict[str, Any]:
    try:
        attributes = _sealed(json.loads((path / "zarr.json").read_bytes())["attributes"])
        if thorough and _file_checksums(path) != attributes["files"]:
            raise ValueError("a file is missing or has changed")
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DamagedCell(path, error) from None
    return attributes


def read_arrays(
    location: str, names: tuple[str, ...], storage_options: dict[str, Any] | None = None
) -> tuple[dict[str, Any], Arrays]:
    """The record, and those of the named arrays that the cell has, from a path or URL."""
    try:
        group = zarr.open_group(zarr_source(location, storage_options), mode="r", zarr_format=3)
        attributes = _sealed(dict(group.attrs))
        arrays: Arrays = {}
        for name in attributes["arrays"].keys() & set(names):
            arrays[name] = np.asarray(group[name])
            if _checksum(arrays[name]) != attributes["arrays"][name]:
                raise ValueError(f"{name} does not match its checksum")
    except (FileNotFoundError, zarr.errors.GroupNotFoundError):
        raise SweepError(f"the cell {location} is missing: a summary alone has no traces") from None
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DamagedCell(location, error) from None
    return json.loads(attributes["record"]), arrays


def _sealed(attributes: dict[str, Any]) -> dict[str, Any]:
    content = {key: attributes[key] for key in ("record", "arrays", "files")}
    if _seal(content) != attributes["checksum"]:
        raise ValueError("its record does not match its checksum")
    return content


def _seal(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())


def _checksum(values: Any) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data)


def _file_checksums(folder: Path) -> dict[str, int]:
    files = (path for path in folder.glob("*/**/*") if path.is_file() and path.name[0] != ".")
    return {path.relative_to(folder).as_posix(): zlib.crc32(path.read_bytes()) for path in files}
