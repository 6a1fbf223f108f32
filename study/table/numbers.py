"""Turn cells into numbers, with one decimal mark for the whole table."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.errors import InputError
from daslice.study.table.cells import Cell, RawTable, cell_text, quoted
from daslice.study.table.gaps import Gaps

_SPELLINGS = str.maketrans("−’\xa0\u202f\u2009０１２３４５６７８９．，＋－", "-'   0123456789.,+-")
_LEDGER_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
# Fortran writes D or Q for E, and no letter at all before an exponent of three digits.
_FORTRAN = re.compile(r"([+-]?\d*[.,]?\d*)[dDqQ]([+-]?\d+)|([+-]?\d?[.,]\d+)([+-]\d{3})")
_MARK_NAMES = {".": "point", ",": "comma"}


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{thousands}' ])(?:\d{{2,3}}(?P=gap))*\d{{3}}"
    mark = re.escape(decimal)
    plain = rf"(?:\d+(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{plain}|{grouped}(?:{mark}\d*)?)", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_PLAIN_CHARACTERS = {mark: re.compile(rf"[0-9eE+\- {mark}]*") for mark in ("", ".", ",")}


def readings(text: str) -> dict[str, float]:
    """The value of the text under each decimal mark that allows it."""
    text = text.translate(_SPELLINGS)
    if negative := _LEDGER_NEGATIVE.fullmatch(text):
        text = "-" + (negative[1] or negative[2])
    if fortran := _FORTRAN.fullmatch(text):
        text = f"{fortran[1] or fortran[3] or ''}e{fortran[2] or fortran[4]}"
    values = {}
    for mark, grammar in _GRAMMARS.items():
        if match := grammar.fullmatch(text):
            digits = text.replace(match["gap"], "") if match["gap"] else text
            values[mark] = float(digits.replace(",", "."))
    return values


def is_number(text: str) -> bool:
    return bool(readings(text))


class _Sighting(NamedTuple):
    row: int
    column: str
    text: str


class NumberReader:
    """Reads the feature columns block by block.

    A number such as 1,234 is held as 1.234 until a later cell settles the decimal mark.
    """

    def __init__(
        self, grid: RawTable, names: Sequence[str], decimal: str | None, gaps: Gaps
    ) -> None:
        self._gaps = gaps
        self._grid = grid
        self._names = names
        self._decimal = decimal
        self._settled_by: _Sighting | None = None
        self._first_ambiguous: dict[str, _Sighting] = {}
        self._ambiguous: dict[str, list[tuple[NDArray[np.float64], list[int]]]] = {".": [], ",": []}
        self._blocks: list[NDArray[np.float64]] = []

    def add(self, rows: Sequence[int], columns: Sequence[Sequence[Cell]]) -> None:
        block = np.empty((len(rows), len(columns)))
        for values, name, cells in zip(block.T, self._names, columns, strict=True):
            if not self._fill_plain(values, cells):
                self._fill_cell_by_cell(values, rows, name, cells)
        self._blocks.append(block)

    def finish(self) -> NDArray[np.float64]:
        decimal = self._decimal or self._implied_decimal()
        for values, positions in self._ambiguous["," if decimal == "." else "."]:
            values[positions] = np.rint(values[positions] * 1000)  # exact: six digits at most
        return np.concatenate(self._blocks)

    def _fill_plain(self, values: NDArray[np.float64], cells: Sequence[Cell]) -> bool:
        """The fast path, for text with no thousands separator and nothing wrong."""
        try:
            texts: Sequence[str] = cells  # type: ignore[assignment]  # join refuses numbers
            if not _PLAIN_CHARACTERS[self._decimal or ""].fullmatch("".join(texts)):
                return False
            if self._decimal == ",":
                texts = [text.replace(",", ".") for text in texts]
            values[:] = list(map(float, texts))
        except (TypeError, ValueError):
            return False
        return bool(np.isfinite(values).all())

    def _fill_cell_by_cell(
        self, values: NDArray[np.float64], rows: Sequence[int], name: str, cells: Sequence[Cell]
    ) -> None:
        ambiguous: dict[str, list[int]] = {".": [], ",": []}
        for position, (row, cell) in enumerate(zip(rows, cells, strict=True)):
            if isinstance(cell, float) and math.isfinite(cell):
                values[position] = cell
                continue
            seen = _Sighting(row, name, cell_text(cell))
            if not (options := self._finite_readings(seen)):
                continue
            if self._decimal is None and len(options) == 1:
                self._decimal, self._settled_by = next(iter(options)), seen
            mark = self._decimal or ("," if "," in seen.text else ".")
            if mark not in options:
                raise self._wrong_mark(seen, mark)
            if self._decimal is None and options["."] != options[","]:
                self._first_ambiguous.setdefault(mark, seen)
                ambiguous[mark].append(position)
            values[position] = options[mark]
        for mark, positions in ambiguous.items():
            self._ambiguous[mark].append((values, positions))

    def _finite_readings(self, seen: _Sighting) -> dict[str, float]:
        options = readings(seen.text)
        if options and all(map(math.isfinite, options.values())):
            return options
        problem = (
            f"{quoted(seen.text)} is not a finite number" if seen.text else "the cell is empty"
        )
        advice = "Correct the cell, delete the row, or leave the column out of params.features."
        self._gaps.add(seen.row, seen.column, f"{problem}. {advice}")
        return {}

    def _wrong_mark(self, seen: _Sighting, mark: str) -> InputError:
        if earlier := self._settled_by:
            source = f"{earlier.text!r} in row {earlier.row}, column {earlier.column!r} has"
        else:
            source = "params.decimal asks for"
        return InputError(
            f"{self._grid.at(seen.row, seen.column)}: {quoted(seen.text)} does not fit the "
            f"decimal {_MARK_NAMES[mark]} that {source}. Use one decimal mark throughout."
        )

    def _implied_decimal(self) -> str:
        doubts = dict(self._first_ambiguous)
        if self._grid.delimiter == ",":
            doubts.pop(".", None)  # commas between cells go with points inside them
        if not doubts:
            return "."
        seen = min(doubts.values())
        options = readings(seen.text)
        raise InputError(
            f"{self._grid.at(seen.row, seen.column)}: {seen.text!r} is ambiguous, and no other "
            f'feature cell settles it. Set params.decimal="." to read {options["."]:g}, '
            f'or params.decimal="," to read {options[","]:g}.'
        )
