"""A derived dataset as a zarr group, which may be replaced while it is read, or lose a chunk.

zarr reads a missing chunk as its fill value without a word. So every chunk is written, each with a
checksum, and a reader looks for them all.
"""

import json
import math
import time
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import fsspec
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from daslice.kernels.errors import InputError, SweepError
from daslice.workflows.store.cell_files import zarr_source, zarr_store
from daslice.workflows.store.folder import Store

_METADATA = "zarr.json"
_NOT_FINITE = "not_finite"  # an attribute that lists those which are stored as text
_TRIES, _SECONDS_BETWEEN_TRIES = 100, 0.01
_MOST_CHARACTERS = 20_000_000  # of one variable


def write_group(store: Store, name: str, dataset: xr.Dataset) -> None:
    dataset = _with_plain_text(dataset.drop_encoding())
    dataset.attrs = _as_json(dataset.attrs)
    encoding = {key: {"compressors": (ZstdCodec(), Crc32cCodec())} for key in dataset.variables}
    with store.staged(store.path / name) as aside, warnings.catch_warnings():
        # Without consolidated metadata, every plain xr.open_zarr would warn instead.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        warnings.filterwarnings("ignore", ".*FixedLengthUTF32")
        dataset.to_zarr(
            zarr_store(aside),
            zarr_format=3,
            consolidated=True,
            encoding=encoding,
            write_empty_chunks=True,
        )


def _with_plain_text(dataset: xr.Dataset) -> xr.Dataset:
    """xarray reads text of any length as a type that it cannot align, so each gets one width.

    In a large grid, a long text keeps only its end, which for an error is the part that names it.
    """
    for name, variable in list(dataset.variables.items()):
        if variable.dtype == object:
            texts = list(map(str, variable.values.flat))
            if name not in dataset.dims:
                texts = [text[-max(_MOST_CHARACTERS // len(texts), 200) :] for text in texts]
            plain = np.array(texts, str).reshape(variable.shape)
            dataset[name] = xr.Variable(variable.dims, plain, variable.attrs)
    return dataset


class Group:
    """`below` gives the path or URL of a file in the group, and of the group itself for ""."""

    def __init__(self, below: Callable[[str], str], storage_options: dict[str, Any] | None) -> None:
        self._below, self._options = below, storage_options
        self._location = below("")
        self._path = None if "://" in self._location else Path(self._location)

    def read(self, never_empty: Callable[[xr.Dataset], Collection[str]]) -> xr.Dataset | None:
        """One whole version of it, or None if there is none.

        Earlier releases left out chunks that hold only NaN or 0. `never_empty` names the variables
        in which such a gap can only be a loss.
        """
        for _ in range(_TRIES):
            before = self._version()
            try:
                dataset = self._read_once(never_empty)
            except (InputError, SweepError):
                if self._version() == before:
                    raise
                continue
            is_in_between = dataset is None and self._is_being_replaced()
            if not is_in_between and self._version() == before:
                return dataset
            time.sleep(_SECONDS_BETWEEN_TRIES)
        if self._version() is None:  # its writer was killed
            return None
        raise SweepError(f"{self._location} is replaced faster than it can be read. Try again.")

    def _read_once(self, never_empty: Callable[[xr.Dataset], Collection[str]]) -> xr.Dataset | None:
        try:
            dataset = xr.open_zarr(self._source(), chunks=None).load().drop_encoding()
            lost = next(self._lost_chunks(never_empty(dataset)), None)
        except (FileNotFoundError, NotADirectoryError):
            if self._path and self._path.is_dir() and self._version() is None:
                raise self._damaged(_METADATA, "it is missing") from None
            return None
        except Exception as error:  # each codec has errors of its own
            torn = self._torn_file()
            if torn is not None:
                raise self._damaged(torn, error) from None
            raise InputError(f"cannot read {self._location}: {error}") from error
        if lost is not None:
            raise self._damaged(lost, "it is missing")
        dataset.attrs = _from_json(dataset.attrs)
        return dataset

    def _source(self) -> Any:
        return zarr_source(self._location, self._options)

    def _arrays(self) -> list[tuple[str, Any]]:
        return list(zarr.open_group(self._source(), mode="r").arrays())

    def _lost_chunks(self, never_empty: Collection[str]) -> Iterator[str]:
        for name, array in self._arrays():
            has_all = any(isinstance(codec, Crc32cCodec) for codec in array.compressors)
            if has_all or name in never_empty:
                yield from (key for key, _ in _chunks(name, array) if not self._exists(key))

    def _torn_file(self) -> str | None:
        try:
            arrays = self._arrays()
        except Exception:
            return None if self._version() is None else _METADATA
        for name, array in arrays:
            for key, place in _chunks(name, array):
                try:
                    array.blocks[place] if place else array[...]
                except OSError:  # of the disk or the network
                    return None
                except Exception:
                    return key
        return None

    def _exists(self, key: str) -> bool:
        if self._path:
            return (self._path / key).exists()
        files, path = fsspec.url_to_fs(self._below(key), **self._options or {})
        return bool(files.exists(path))

    def _version(self) -> Any:
        """What changes when the group is replaced."""
        with suppress(OSError, ValueError, ImportError):  # which reading it reports
            if self._path:
                status = (self._path / _METADATA).stat()
                return status.st_ino, status.st_mtime_ns
            files, path = fsspec.url_to_fs(self._below(_METADATA), **self._options or {})
            files.invalidate_cache()
            return files.info(path), files.cat_file(path)
        return None

    def _is_being_replaced(self) -> bool:
        return self._path is not None and Store(self._path.parent).is_replacing(self._path)

    def _damaged(self, key: str, cause: object) -> SweepError:
        return SweepError(
            f"{self._below(key)} is damaged ({cause}). Copy it again, or repeat the call that "
            "wrote it, which rebuilds it from the other files in its folder."
        )


def _chunks(name: str, array: Any) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Each chunk's file, and its place in the grid."""
    for place in np.ndindex(array.cdata_shape if array.shape else ()):
        yield f"{name}/{array.metadata.encode_chunk_key(place)}", place


def _as_json(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """JSON has no NaN or infinity, so they are text, as zarr writes them for a fill value."""
    texts = {
        name: json.dumps(float(value))
        for name, value in attrs.items()
        if isinstance(value, float | np.floating) and not math.isfinite(value)
    }
    return attrs | texts | {_NOT_FINITE: list(texts)} if texts else attrs


def _from_json(attrs: dict[Any, Any]) -> dict[Any, Any]:
    numbers = {name: float(attrs[name]) for name in attrs.get(_NOT_FINITE, ())}
    return {name: value for name, value in (attrs | numbers).items() if name != _NOT_FINITE}
