"""Bring up to date what is derived from a folder's cells: statistics, the cube and the details."""

from collections.abc import Mapping
from contextlib import suppress

import xarray as xr

from daslice.kernels.errors import DasliceError
from daslice.study.model.bundle import Bundle
from daslice.workflows.results.cube import build_cube, digest_of
from daslice.workflows.results.details import read_details
from daslice.workflows.results.own_statistics import update_statistics
from daslice.workflows.results.reader import DETAILS, SUMMARY, Results, write_dataset
from daslice.workflows.store.folder import Store
from daslice.workflows.store.manifest import Manifest
from daslice.workflows.store.stored_cells import read_outcomes


def write_summary(store: Store, manifest: Manifest, statistics: Mapping[str, Bundle]) -> xr.Dataset:
    outcomes = read_outcomes(store, manifest)
    values = update_statistics(store, manifest, outcomes.records, statistics)
    cube = build_cube(manifest, outcomes, values)
    write_dataset(store, SUMMARY, cube)
    return cube


def write_details(store: Store, cube: xr.Dataset) -> xr.Dataset:
    """They take reading the traces, so the stored ones stay if they are of this cube."""
    results = Results(store.path)
    with suppress(DasliceError):  # damaged
        stored = results.open(DETAILS)
        if stored is not None and stored.attrs.get("of_cube") == digest_of(cube):
            return stored
    details = read_details(results, cube)
    write_dataset(store, DETAILS, details)
    return details
