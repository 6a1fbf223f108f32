"""`daslice.merge`."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray as xr

from daslice._publish import publish_if_stale
from daslice.kernels.errors import DasliceWarning, InputError
from daslice.workflows.merging import merged_into
from daslice.workflows.status import warnings_of
from daslice.workflows.store.remote import open_store


def merge(
    folders: Iterable[str | Path],
    out: str | Path,
    *,
    figures: bool = True,
    storage_options: dict[str, Any] | None = None,
) -> xr.Dataset:
    """Join studies of one model into the folder `out`, and return its cube.

    Each of `folders`, and `out` too, is one study's folder or URL, as `load` takes it. The finished
    cells are copied, and all that depends on several cells is computed anew. A study of another
    model is refused, with what differs. The merged study can be run further like any other.
    """
    cube, texts = merge_studies(folders, out, figures, storage_options)
    for text in texts:
        warnings.warn(text, DasliceWarning, stacklevel=2)
    return cube


def merge_studies(
    folders: Iterable[str | Path],
    out: str | Path,
    figures: bool,
    storage_options: dict[str, Any] | None,
) -> tuple[xr.Dataset, list[str]]:
    """The cube and its warnings."""
    listed = [] if isinstance(folders, str | Path) else list(folders)
    if not listed:
        raise InputError(f"folders must be a list of studies' folders, not {folders!r}")
    store, *sources = (open_store(place, None, storage_options) for place in [out, *listed])
    with merged_into(store, sources) as (cube, details, notes):
        publish_if_stale(store, cube, details, figures)
    return cube, [*notes, *warnings_of(cube)]
