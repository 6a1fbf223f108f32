"""zarr keeps each variable in a folder of its name, which not every name and system allow."""

import json
import re
import unicodedata

import xarray as xr

_NAMES = "variable_names"  # an attribute: the real names by the stored ones, in their order
_UNSAFE = re.compile(
    r'.*[\\/:*?"<>|#%].*|.*[. ]|[. ].*|zarr\.json|(con|prn|aux|nul|com\d|lpt\d)(\..*)?'
)
_MOST_BYTES = 200


def with_storable_names(dataset: xr.Dataset) -> xr.Dataset:
    taken, names = set(), {}
    # The dimensions come first, so that chain and draw keep their names.
    for number, name in enumerate(sorted(dataset.variables, key=lambda n: n not in dataset.dims)):
        stored = str(name)
        if _UNSAFE.fullmatch(_folded(stored)) or len(stored.encode()) > _MOST_BYTES:
            stored = f"variable[{number}]"  # no real name has this form
        if _folded(stored) in taken:
            stored = f"variable[{number}]"
        taken.add(_folded(stored))
        names[name] = stored
    listed = json.dumps({names[name]: name for name in dataset.variables})
    changed = {name: stored for name, stored in names.items() if stored != name}
    return dataset.rename(changed).assign_attrs({_NAMES: listed})


def has_stored_names(dataset: xr.Dataset) -> bool:
    return _NAMES in dataset.attrs


def stored_names(dataset: xr.Dataset, real: list[str]) -> list[str]:
    stored = {name: key for key, name in json.loads(dataset.attrs.get(_NAMES, "{}")).items()}
    return [stored.get(name, name) for name in real]


def with_real_names(dataset: xr.Dataset) -> xr.Dataset:
    names = json.loads(dataset.attrs.pop(_NAMES))
    changed = {stored: name for stored, name in names.items() if stored != name}
    return in_order(dataset.rename(changed), list(names.values()))


def in_order(dataset: xr.Dataset, first: list[str]) -> xr.Dataset:
    names = [name for name in dict.fromkeys([*first, *dataset]) if name in dataset.data_vars]
    return xr.Dataset({n: dataset.variables[n] for n in names}, dataset.coords, dataset.attrs)


def _folded(name: str) -> str:
    """macOS and Windows take M and m for one folder."""
    return unicodedata.normalize("NFC", name).casefold()
