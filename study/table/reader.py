"""Read a binary-classification table, as people really save one."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from numbers import Real
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.errors import InputError
from daslice.study.table.files import open_grids
from daslice.study.table.gaps import Gaps
from daslice.study.table.header import Header, data_rows, find_header
from daslice.study.table.labels import LabelReader
from daslice.study.table.numbers import NumberReader

MAX_ROWS = 10_000_000
MAX_VALUES = 100_000_000

_BLOCK_ROWS = 512  # cells take far more memory as text than as numbers


@dataclass(frozen=True)
class LabelledRows:
    """Rows in file order; `features` has one column for each of `names`."""

    features: NDArray[np.float64]
    positive: NDArray[np.bool_]
    names: tuple[str, ...]


def read_table(
    path: str | os.PathLike[str],
    *,
    label: str,
    positive: str | int | float | bool,
    features: Sequence[str] | None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> LabelledRows:
    """Read the columns `features` (None: all but `label`) and whether `label` is `positive`.

    The file is delimited text or xlsx, possibly zipped. Only titles, empty rows and repeats of the
    header are skipped: whatever else cannot be read raises an InputError that names its place.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'params.decimal must be "." or ",", not {decimal!r}.')
    if features is not None and (
        isinstance(features, str) or not np.ndim(features) or not len(features)
    ):
        raise InputError(f'params.features must list column names or be "all", not {features!r}.')
    label = _name(label, "params.label")
    features = None if features is None else [_name(one, "params.features") for one in features]
    sheet = None if sheet is None else _name(sheet, "params.sheet")
    encoding = None if encoding is None else _name(encoding, "params.encoding")
    wanted = [label, *(() if features is None else features)]
    grids = open_grids(
        Path(path).expanduser(), words=[*wanted, str(positive)], encoding=encoding, sheet=sheet
    )
    header = find_header(grids, wanted)
    place = header.grid.place
    label_index = header.index(label, "params.label")
    columns = _feature_columns(header, label_index, features)
    names = tuple(columns.values())

    gaps = Gaps(header.grid)
    labels = LabelReader(header.grid, header.names[label_index], str(positive), gaps)
    numbers = NumberReader(header.grid, [header.names[i] for i in columns], decimal, gaps)
    rows = data_rows(header, label_index, list(columns), every_column=features is None)
    count = 0
    with gaps.reported():
        while block := list(islice(rows, _BLOCK_ROWS)):
            count += len(block)
            if count > MAX_ROWS or count * len(columns) > MAX_VALUES:
                raise InputError(
                    f"{place} is over the limit of {MAX_ROWS:,} rows or {MAX_VALUES:,} feature "
                    "values. Use fewer rows, or fewer columns in params.features."
                )
            row_numbers, row_cells = zip(*block, strict=True)
            cells = list(zip(*row_cells, strict=False))  # rows differ only past the last name
            numbers.add(row_numbers, [cells[i] for i in columns])
            labels.add(row_numbers, cells[label_index])
    if count == 0:
        raise InputError(f"{place} has no rows below the header in row {header.row}.")

    table = LabelledRows(numbers.finish(), labels.finish(), names)
    for index, values in zip(columns, table.features.T, strict=True):
        if (values == values[0]).all():
            raise InputError(
                f"{place}, column {header.names[index]!r}: every row holds {values[0]:g}, and a "
                "constant column cannot be z-scored. Leave it out of params.features."
            )
    return table


def _name(value: object, option: str) -> str:
    """A name such as 2024 arrives as a number from a study file or the command line."""
    if not isinstance(value, str | Real):
        raise InputError(f"{option} takes a name, not {value!r}.")
    return str(value)


def _feature_columns(header: Header, label: int, features: Sequence[str] | None) -> dict[int, str]:
    if features is None:
        features = [name for i, name in enumerate(header.names) if name and i != label]
        if not features:
            raise InputError(
                f"{header.grid.place}, row {header.row}: there is no column beside the label."
            )
    columns: dict[int, str] = {}
    for name in features:
        index = header.index(name, "params.features")
        if index == label:
            raise InputError(f"{name!r} is the label, so leave it out of params.features.")
        if index in columns:
            raise InputError(f"params.features names the column {name!r} twice.")
        columns[index] = name
    return columns
