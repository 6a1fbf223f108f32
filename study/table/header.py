"""Find the header row and the wanted columns, and hold the rows below to its shape."""

import difflib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

from daslice.kernels.errors import InputError
from daslice.study.table.cells import Cell, RawTable, Row, cell_text, listing, name_key, quoted
from daslice.study.table.first_rows import could_be_data, has_row_names, is_a_value
from daslice.study.table.numbers import is_number

HEADER_SEARCH_ROWS = 100


@dataclass(frozen=True)
class Header:
    grid: RawTable
    row: int
    names: list[str]
    row_names: bool = False  # whether the first column holds them
    hint: str = ""

    def index(self, name: str, option: str) -> int:
        """The position of a column; the exact spelling wins over a loose match."""
        found = [i for i, own in enumerate(self.names) if own == name] or [
            i for i, own in enumerate(self.names) if own and name_key(own) == name_key(name)
        ]
        if len(found) == 1:
            return found[0]
        place = f"{self.grid.place}, row {self.row}"
        if found:
            raise InputError(
                f"{place}: columns {found[0] + 1} and {found[1] + 1} are both called {name!r}. "
                "Rename one."
            )
        by_key = {name_key(own): own for own in self.names if own}
        close = difflib.get_close_matches(name_key(name), by_key, n=1, cutoff=0.5) or [
            key for key in by_key if key.startswith(name_key(name))
        ]
        counted = " Columns go by name, not by position." if name.isdigit() else ""
        suggestion = f" Did you mean {quoted(by_key[close[0]])}?" if close else ""
        raise InputError(
            f"{place}: no column {name!r} ({option}).{suggestion}{counted} "
            f"The columns are {listing(list(by_key.values()))}.{self.hint}{self.grid.encoding_hint}"
        )


def find_header(grids: Sequence[RawTable], wanted: Sequence[str]) -> Header:
    """The earliest row that has the most wanted names and, of those, the most words.

    The label is wanted first. Spaces delimit only where no other mark does as well.
    """
    keys = {name_key(name) for name in wanted}
    candidates: list[tuple[tuple[int, bool, int], Header]] = []
    failures = []
    for grid in grids:
        try:
            for number, cells in islice(grid.rows(), HEADER_SEARCH_ROWS):
                names = [cell_text(cell) for cell in cells]
                matches = len(keys.intersection(map(name_key, names)))
                words = sum(1 for name in names if name and not is_number(name))
                is_split = len(names) > 1 and grid.delimiter != " "
                candidates.append(((matches, is_split, words), Header(grid, number, names)))
        except InputError as error:  # expected of a wrong delimiter; the right one fails again
            failures.append(error)
    if not candidates:
        raise failures[0] if failures else InputError(f"{grids[0].place} is empty.")
    (matches, *_), header = max(candidates, key=lambda candidate: candidate[0])
    is_spaced = header.grid.delimiter == " " and len(header.names) > 1
    if failures and not matches and len(failures) >= max(len(grids) - 1, 1) and not is_spaced:
        raise failures[0]
    sheets = {
        other.grid.sheet or "": None for (count, *_), other in candidates if count == len(keys)
    }
    if len(sheets) > 1:
        raise InputError(
            f"{header.grid.place}: the sheets {listing(list(sheets))} all have these columns. "
            "Choose one with params.sheet."
        )
    return _held_against_rows(header, wanted[0])


def _held_against_rows(header: Header, label: str) -> Header:
    below: list[list[str]] = []
    with suppress(InputError):  # reported when the rows are read
        for _, cells in islice(_rows_below(header), 2 * HEADER_SEARCH_ROWS):
            below.append(list(map(cell_text, cells)))
    if header.grid.sheet is None and has_row_names(header.names, below):
        return replace(header, names=["", *header.names], row_names=True)
    if not could_be_data(header.names, below):
        return header
    advice = "Add a first row that names the columns."
    if is_a_value(label, header.names, below):
        raise InputError(
            f"{header.grid.place}: the header is missing. {label!r} (params.label) is in row "
            f"{header.row}, but that row is data. {advice}"
        )
    return replace(header, hint=f" If that row is data, the header is missing. {advice}")


def data_rows(
    header: Header, label: int, features: Sequence[int], *, every_column: bool
) -> Iterator[Row]:
    """The rows below the header, each at least as long as its last named column."""
    grid = header.grid
    _check_titles(header, label, features)
    width = len(header.names)
    named_width = max(i for i, name in enumerate(header.names) if name) + 1
    has_unnamed = not all(header.names)
    first: Row | None = None
    for row in _rows_below(header):
        number, cells = row
        first = first or row
        if grid.sheet is not None:
            row = number, [*cells, *[""] * (width - len(cells))]
        elif len(cells) != width or len(first[1]) > width:
            _check_width(row, first, header, named_width)
        if every_column and (has_unnamed or len(cells) > width):
            _check_unnamed_are_empty(row, header)
        yield row


def _rows_below(header: Header) -> Iterator[Row]:
    """Without the header and titles that a restarted program, or a joined file, repeats."""
    headings: list[list[str]] = []
    endings = set()  # of their first cells, which quickly rule out most rows
    for number, cells in header.grid.rows():
        if number <= header.row:
            texts = filter(None, map(cell_text, cells))
            if not all(map(is_number, texts)):  # or a row of data could look the same
                headings.append(_keys(cells))
                endings.add(_ending(cells[0]))
        elif _ending(cells[0]) not in endings or _keys(cells) not in headings:
            yield number, cells


def _ending(cell: Cell) -> str:
    return str(cell).rstrip()[-1:].casefold()


def _keys(cells: Sequence[Cell]) -> list[str]:
    keys = list(map(name_key, cells))
    while keys and not keys[-1]:
        keys.pop()
    return keys


def _check_titles(header: Header, label: int, features: Sequence[int]) -> None:
    for number, cells in header.grid.rows():
        if number == header.row:
            return
        if (
            len(cells) > max(label, *features)
            and cell_text(cells[label])
            and all(is_number(cell_text(cells[i])) for i in features)
        ):
            raise InputError(
                f"{header.grid.place}, row {number} looks like data but stands above the header "
                f"in row {header.row}. Move it below, or delete it."
            )


def _check_width(row: Row, first: Row, header: Header, named_width: int) -> None:
    number, cells = row
    width = len(header.names)
    # A spare delimiter at the end is harmless on every row. On some, it may be a shifted row.
    if len(first[1]) > width and not any(map(cell_text, cells[width:])):
        if len(cells) == len(first[1]):
            return
        reference = f"row {first[0]} has {len(first[1])}"
    elif named_width <= len(cells) <= width:
        return
    else:
        named = "calls for" if header.row_names else "has"
        reference = f"the header in row {header.row} {named} {width}"
    if len(cells) < named_width:
        advice = f"It ends before column {header.names[len(cells)]!r}; complete or delete it."
    else:
        advice = f"Look for a stray or unquoted {header.grid.delimiter!r}."
        if len(cells) == width + 1 and number == first[0]:
            advice += " If every row starts with a name of its own, give that column a heading."
    count = "1 cell" if len(cells) == 1 else f"{len(cells)} cells"
    raise InputError(f"{header.grid.place}, row {number} has {count}, but {reference}. {advice}")


def _check_unnamed_are_empty(row: Row, header: Header) -> None:
    number, cells = row
    for i, cell in islice(enumerate(cells), header.row_names, None):
        if (i >= len(header.names) or not header.names[i]) and cell_text(cell):
            raise InputError(
                f"{header.grid.place}, row {number}: column {i + 1} has a value but no name. "
                "Name it, or list the columns to use in params.features."
            )
