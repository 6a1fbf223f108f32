"""Gather the cells that hold no usable value, so that one message can report them all."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from daslice.kernels.errors import InputError
from daslice.study.table.cells import RawTable, quoted

_MOST_COUNTED = 10_000
_MOST_SHOWN = 10


class Gaps:
    def __init__(self, grid: RawTable) -> None:
        self._grid = grid
        self._found: list[tuple[int, str, str]] = []

    def add(self, row: int, column: str, problem: str) -> None:
        self._found.append((row, column, problem))
        if len(self._found) == _MOST_COUNTED:
            raise InputError("too many to count")

    @contextmanager
    def reported(self) -> Iterator[None]:
        """Raise for the gaps found inside, also in place of an error that follows them."""
        try:
            yield
        except InputError:
            if self._found:
                raise self._error("at least ") from None
            raise
        if self._found:
            raise self._error("")

    def _error(self, qualifier: str) -> InputError:
        row, column, problem = min(self._found, key=lambda gap: gap[0])
        text = f"{self._grid.at(row, column)}: {problem}"
        if len(self._found) == 1:
            return InputError(text)
        counts = Counter(column for _, column, _ in self._found)
        columns = [f"{count:,} in {quoted(name)}" for name, count in counts.most_common()]
        rows = [str(row) for row in sorted({row for row, _, _ in self._found})]
        return InputError(
            f"{text} In all, {qualifier}{len(self._found):,} cells cannot be read: "
            f"{_first(columns)}. Their rows: {_first(rows)}."
        )


def _first(items: list[str]) -> str:
    more = len(items) - _MOST_SHOWN
    return ", ".join(items[:_MOST_SHOWN]) + (f" and {more:,} more" if more > 0 else "")
