"""What the rows below a header say about it: that it is data, or leaves out the row names."""

from collections.abc import Sequence

from daslice.study.table.cells import name_key
from daslice.study.table.labels import class_key
from daslice.study.table.numbers import is_number

Texts = Sequence[str]


def has_row_names(names: Texts, rows: Sequence[Texts]) -> bool:
    """As R's write.table saves them: each row starts with a name of its own, under no heading."""
    if len(rows) < 2 or any(len(row) != len(names) + 1 for row in rows):
        return False
    firsts = {row[0] for row in rows}
    are_names = all(text and (text.isdigit() or not is_number(text)) for text in firsts)
    return are_names and len(firsts) == len(rows) and any(row[-1] for row in rows)


def could_be_data(names: Texts, rows: Sequence[Texts]) -> bool:
    """Whether there are numbers above all columns of numbers. 0, 1, 2 are names, as in pandas."""
    named = [name for name in names if name]
    if any(named == [str(first + k) for k in range(len(named))] for first in (0, 1)):
        return False
    columns = zip(names, *rows, strict=False)
    above_numbers = [name for name, *cells in columns if name and all(map(is_number, cells))]
    return bool(rows and above_numbers) and all(map(is_number, above_numbers))


def is_a_value(label: str, names: Texts, rows: Sequence[Texts]) -> bool:
    """Whether the cell that was taken for the label's name occurs again in its column."""
    return any(
        name_key(name) == name_key(label) and class_key(name) in map(class_key, cells)
        for name, *cells in zip(names, *rows, strict=False)
    )
