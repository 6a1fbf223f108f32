"""Turn the label column into two classes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.errors import InputError
from daslice.study.table.cells import Cell, RawTable, cell_text, listing, name_key, quoted
from daslice.study.table.gaps import Gaps
from daslice.study.table.numbers import readings

_MISSING = {"", "nan", "n/a", "#n/a"}
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
_CLEARLY_NOT_LABELS = 1000  # this many classes, and counting on would only fill memory


def class_key(cell: Cell) -> str | float:
    """Equal for the ways that programs write one class, such as 1, 1.0 and TRUE."""
    if values := readings(cell_text(cell)):
        return min(values.values(), key=abs)
    key = name_key(cell)
    return _TRUTH_VALUES.get(key, key)


@dataclass
class _Class:
    text: str
    first_row: int
    count: int = 0


class LabelReader:
    """Reads the label column block by block."""

    def __init__(self, grid: RawTable, name: str, positive: str, gaps: Gaps) -> None:
        self._gaps = gaps
        self._grid = grid
        self._name = name
        self._positive = positive
        self._positive_key = class_key(positive)
        self._classes: dict[str | float, _Class] = {}
        self._blocks: list[NDArray[np.bool_]] = []

    def add(self, rows: Sequence[int], cells: Sequence[Cell]) -> None:
        is_positive = {}
        for cell, count in Counter(cells).items():
            key = class_key(cell)
            is_positive[cell] = key == self._positive_key
            if key in _MISSING:
                self._add_gaps(cell, rows, cells)
                continue
            if key not in self._classes:
                self._add_class(key, cell_text(cell), rows[cells.index(cell)])
            self._classes[key].count += count
        self._blocks.append(np.array([is_positive[cell] for cell in cells], dtype=bool))

    def finish(self) -> NDArray[np.bool_]:
        if len(self._classes) > 2:
            raise self._third_class()
        place = f"{self._grid.place}, column {self._name!r}"
        classes = listing([found.text for found in self._classes.values()])
        if len(self._classes) == 1:
            raise InputError(f"{place}: every row has the class {classes}, but two are needed.")
        if self._positive_key not in self._classes:
            raise InputError(
                f"{place}: no row has the class {self._positive!r}. "
                f"Set params.positive to one of {classes}.{self._grid.encoding_hint}"
            )
        return np.concatenate(self._blocks)

    def _add_gaps(self, missing: Cell, rows: Sequence[int], cells: Sequence[Cell]) -> None:
        state = f"missing ({text})" if (text := cell_text(missing)) else "empty"
        for row, cell in zip(rows, cells, strict=True):
            if cell == missing:
                self._gaps.add(
                    row, self._name, f"the label is {state}. Fill it in or delete the row."
                )

    def _add_class(self, key: str | float, text: str, row: int) -> None:
        self._classes[key] = _Class(text, row)
        if len(self._classes) > _CLEARLY_NOT_LABELS:
            raise self._third_class()

    def _third_class(self) -> InputError:
        # The rare class is the likely typo, wherever it stands.
        first, second, third, *_ = sorted(self._classes.values(), key=lambda found: -found.count)
        return InputError(
            f"{self._grid.at(third.first_row, self._name)}: {quoted(third.text)} is a third "
            f"class beside {quoted(first.text)} and {quoted(second.text)}. "
            "Correct it, or set params.label to a column with two classes."
        )
