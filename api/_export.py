"""Write a cube or draws for other programs."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from daslice.figures.draws import joined, variables
from daslice.kernels.errors import InputError
from daslice.workflows.results.axes import axes_of
from daslice.workflows.store.folder import write_file

SUFFIXES = {".csv": "csv", ".nc": "netcdf", ".nc4": "netcdf", ".netcdf": "netcdf"}


def export(cube: xr.Dataset, path: Path, kind: str | None) -> None:
    kind = kind or SUFFIXES.get(path.suffix.lower())
    if kind not in SUFFIXES.values():
        raise InputError(f"{path.name}: name a .csv or .nc file, or give --format csv or netcdf")
    if path.is_dir():
        raise InputError(f"{path} is a folder: name a file")
    write_file(path, _csv(cube) if kind == "csv" else _netcdf(cube))


def _csv(cube: xr.Dataset) -> bytes:
    if "draw" in cube.dims:
        table = _draws(cube)
    else:
        order = [*axes_of(cube), "sampler", "h", "seed", "quantity", "row"]
        table = cube.to_dataframe([dim for dim in order if dim in cube.dims])
        table = table.reset_index().map(_as_text)
    return table.to_csv(index=False, header=list(map(_as_text, table.columns))).encode()


def _draws(result: xr.Dataset) -> pd.DataFrame:
    """A row for each draw, and a column for each element, coordinates included."""
    series = joined([*variables(result).values(), *variables(result.reset_coords()).values()])
    index = pd.MultiIndex.from_product([result["chain"].values, result["draw"].values])
    columns = {label: values.ravel() for label, values in series.items()}
    fixed = {str(name): one.item() for name, one in result.coords.items() if not one.ndim}
    return pd.DataFrame(columns | fixed, index.set_names(["chain", "draw"])).reset_index()


def _as_text(cell: object) -> object:
    """Keep a spreadsheet from running a model's error message as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def _netcdf(cube: xr.Dataset) -> bytes:
    cube = cube.copy()
    for name, variable in list(cube.variables.items()):
        if variable.dtype == object and name not in cube.dims:
            cube[name] = variable.copy(data=np.frompyfunc(_storable, 1, 1)(variable.values))
    with tempfile.TemporaryDirectory() as folder:
        cube.to_netcdf(Path(folder, "cube.nc"), engine="h5netcdf")
        return Path(folder, "cube.nc").read_bytes()


def _storable(text: str) -> str:
    """netCDF's strings end at a NUL, and must be valid UTF-8."""
    return text.replace("\0", "\\0").encode(errors="backslashreplace").decode()
