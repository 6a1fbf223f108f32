"""Read a study's results from a folder or a URL, and write the datasets derived from its cells."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import fsspec
import xarray as xr
import zarr

from daslice.kernels.errors import InputError
from daslice.kernels.target.names import shapes_of
from daslice.workflows.results.cube import build_cube
from daslice.workflows.results.stored_names import (
    has_stored_names,
    in_order,
    stored_names,
    with_real_names,
    with_storable_names,
)
from daslice.workflows.store.cell_files import zarr_source
from daslice.workflows.store.datasets import Group, write_group
from daslice.workflows.store.folder import Store, check_format

SUMMARY, DETAILS, DRAWS = "summary.zarr", "details.zarr", "draws.zarr"
_OF_FINISHED_CELLS = ("done", "draws", "mean", "cpu_time", "wall_time", "exact_evals")


class Results:
    def __init__(self, location: str | Path, storage_options: dict[str, Any] | None = None) -> None:
        text = str(location).rstrip("/").removesuffix(f"/{SUMMARY}").removesuffix(f"/{DRAWS}")
        if text.startswith("file:///") and not Path(text.removeprefix("file://")).exists():
            text = unquote(text)  # as `Path.as_uri` writes it
        self.is_url = "://" in text
        self.location = text if self.is_url else str(Path(text).expanduser().absolute())
        self.storage_options = storage_options if self.is_url else None
        self.store = None if self.is_url else Store(Path(self.location))

    def below(self, name: str) -> str:
        """The location of a part. In a chained URL, the first link with a path gets it."""
        links = self.location.split("::") if self.is_url else [self.location]
        links[next((k for k, link in enumerate(links) if "://" in link), 0)] += f"/{name}"
        return "::".join(links)

    @property
    def has_cells(self) -> bool:
        """False for a copy that holds only the derived datasets."""
        return (
            self.store is not None
            and self.store.manifest_path.exists()
            and (self.store.cells.is_dir() or not (self.store.path / SUMMARY).exists())
        )

    def cube(self) -> xr.Dataset:
        """From the cells where they are at hand, since a sweep may be running or killed."""
        manifest = self.store.manifest() if self.store else None
        cube = None
        if self.store and manifest and self.has_cells:
            cube = build_cube(self.store, manifest)
        cube = self.open(SUMMARY) if cube is None else cube
        if cube is None:
            inside = [] if self.is_url else study_folders(Path(self.location))
            hint = f" It holds the studies {', '.join(p.name for p in inside)}." if inside else ""
            raise InputError(f"{self.location} is not the results folder of a study.{hint}")
        return cube

    def open(self, name: str) -> xr.Dataset | None:
        def below(key: str) -> str:
            return self.below(f"{name}/{key}" if key else name)

        dataset = Group(below, self.storage_options).read(self._never_empty)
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
            return list(shapes_of(json.loads(self._read("inference.json"))["parameters"]))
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

    def _read(self, name: str) -> bytes:
        if not self.is_url:
            return Path(self.below(name)).read_bytes()
        with fsspec.open(self.below(name), **self.storage_options or {}) as file:
            return file.read()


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
