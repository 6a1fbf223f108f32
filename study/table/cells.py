"""What the parts of the table reader share: grids of cells, and how names compare."""

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

Cell = str | float  # only workbooks hold numbers as such
Row = tuple[int, Sequence[Cell]]  # with the number that an editor or spreadsheet shows

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


@dataclass(frozen=True)
class RawTable:
    """One reading of a file. Each call of `rows` starts again, and skips empty rows."""

    place: str
    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    sheet: str | None = None
    encoding_hint: str = ""

    def at(self, row: int, column: str) -> str:
        return f"{self.place}, row {row}, column {column!r}"


def cell_text(cell: Cell) -> str:
    """The cell as a person sees it."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return cell.translate(_INVISIBLE).strip()


def name_key(cell: Cell) -> str:
    """Equal for names that differ in letter case, spaces, underscores or Unicode form."""
    folded = unicodedata.normalize("NFKC", cell_text(cell)).casefold()
    return "".join(folded.replace("_", " ").split())


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(names: Sequence[str], most: int = 20) -> str:
    shown = ", ".join(map(quoted, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
