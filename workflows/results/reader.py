"""Read a study's results from a folder or a URL, and write the datasets derived from its cells."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import fsspec
import xarray as xr
import zarr

from daslice.kernels.errors import InputError, SweepError
from daslice.kernels.target.names import shapes_of
from daslice.workflows.results.cube import TEXTS, build_cube
from daslice.workflows.results.stored_names import (
    has_stored_names,
    in_order,
    stored_names,
    with_real_names,
    with_storable_names,
)
from daslice.workflows.store.cell_files import zarr_source
from daslice.workflows.store.datasets import Group, write_group
from daslice.workflows.store.folder import Store, check_format, write_file
from daslice.workflows.store.manifest import Manifest, read_manifest
from daslice.workflows.store.remote import below, local_path, remote_errors, send
from daslice.workflows.store.statistics import read_statistics
from daslice.workflows.store.stored_cells import read_outcomes

SUMMARY, DETAILS, DRAWS = "summary.zarr", "details.zarr", "draws.zarr"
_OF_FINISHED_CELLS = ("done", "draws", "mean", "cpu_time", "wall_time", "exact_evals")


class Results:
    """A results folder as a reader sees it, here or at a URL."""

    def __init__(self, location: str | Path, storage_options: dict[str, Any] | None = None) -> None:
        text = str(location).rstrip("/").removesuffix(f"/{SUMMARY}").removesuffix(f"/{DRAWS}")
        path = local_path(text)
        self.is_url = path is None
        self.store = None if path is None else Store(path)
        self.location = self.store.location if self.store else text
        self.storage_options = storage_options if self.is_url else None

    def below(self, name: str) -> str:
        """The location of a part."""
        return below(self.location, name) if self.is_url else f"{self.location}/{name}"

    @property
    def has_cells(self) -> bool:
        """False for a URL, and for a copy that holds only the derived datasets."""
        return (
            self.store is not None
            and self.store.manifest_path.exists()
            and (self.store.cells.is_dir() or not (self.store.path / SUMMARY).exists())
        )

    def manifest(self) -> Manifest | None:
        """None unless the cells are at hand."""
        manifest = read_manifest(self.store) if self.store else None
        return manifest if self.has_cells else None

    def cube(self) -> xr.Dataset:
        """From the cells where they are at hand, since a sweep may be running or killed."""
        if self.store and (manifest := self.manifest()):
            outcomes = read_outcomes(self.store, manifest)
            return build_cube(manifest, outcomes, read_statistics(self.store))
        cube = self.open(SUMMARY)
        if cube is None and self.is_url and self.has("study.json"):
            raise SweepError(
                f"{self.location} has no {SUMMARY} just now. If a run is writing it, try again. "
                "If that run was killed, run the study again, which loses no finished cell."
            )
        if cube is None:
            inside = [] if self.is_url else study_folders(Path(self.location))
            hint = f" It holds the studies {', '.join(p.name for p in inside)}." if inside else ""
            raise InputError(f"{self.location} is not the results folder of a study.{hint}")
        return cube.set_coords([name for name in TEXTS if name in cube])  # format 1 had not

    def open(self, name: str) -> xr.Dataset | None:
        def in_group(key: str) -> str:
            return self.below(f"{name}/{key}" if key else name)

        dataset = Group(in_group, self.storage_options).read(self._never_empty)
        if dataset is None:
            return None
        check_format(dataset.attrs.get("format_version"), self.location)
        # Text as `build_cube` gives it, whichever NumPy type this zarr reads it as.
        texts = [name for name, values in dataset.variables.items() if values.dtype.kind in "TU"]
        for text in texts:
            dataset[text] = dataset[text].variable.astype(object)
        if has_stored_names(dataset):
            return with_real_names(dataset)
        return self._as_inferred(dataset) if name == DRAWS else dataset

    def _as_inferred(self, draws: xr.Dataset) -> xr.Dataset:
        """Draws that were stored without their names' order, which the manifest has."""
        parameters = self._parameters()
        for name in (name for name in parameters if name not in draws.variables):
            with suppress(OSError, ValueError):  # zarr has taken a backslash for a slash
                source = zarr_source(self.below(DRAWS), self.storage_options)
                array: Any = zarr.open_array(source, path=name, mode="r")
                draws[name] = (array.metadata.dimension_names, array[...])
        return in_order(draws, parameters)

    def _parameters(self) -> list[str]:
        try:
            return list(shapes_of(json.loads(self.read("inference.json"))["parameters"]))
        except (OSError, ValueError, KeyError):  # a copy of the draws alone
            return []

    def _never_empty(self, stored: xr.Dataset) -> list[str]:
        """The variables that cannot be all NaN, nor for an index all 0."""
        names = [str(dim) for dim, size in stored.sizes.items() if size > 1]
        if "draw" in stored.dims and "warnings" in stored.attrs:
            return names + stored_names(stored, self._parameters())
        if "done" in stored and (stored["done"].all() or stored["draws"].notnull().all()):
            return [*names, *_OF_FINISHED_CELLS]
        return names

    def has(self, name: str) -> bool:
        if not self.is_url:
            return Path(self.below(name)).exists()
        with remote_errors(self.location):
            files, path = fsspec.url_to_fs(self.below(name), **self.storage_options or {})
            return bool(files.exists(path))

    def read(self, name: str) -> bytes:
        if not self.is_url:
            return Path(self.below(name)).read_bytes()
        with fsspec.open(self.below(name), **self.storage_options or {}) as file:
            return file.read()

    def write(self, name: str, content: bytes) -> None:
        """Replace a derived file, which needs no lock."""
        if not self.is_url:
            return write_file(Path(self.below(name)), content)
        with remote_errors(self.location):
            files, path = fsspec.url_to_fs(self.below(name), **self.storage_options or {})
            send(files, {path: content})


def study_folders(root: Path) -> list[Path]:
    """`root` if it holds a study, and the studies below it."""
    marks = [
        mark
        for depth in ("", "*/", "*/*/")
        for name in ("study.json", SUMMARY)
        for mark in ([] if depth and (root / "study.json").exists() else root.glob(depth + name))
    ]
    return sorted({mark.parent for mark in marks})


def write_dataset(store: Store, name: str, dataset: xr.Dataset) -> None:
    write_group(store, name, with_storable_names(dataset) if name == DRAWS else dataset)
