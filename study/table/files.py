"""Open a text file, workbook or archive as grids of cells."""

import gzip
import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from daslice.kernels.errors import InputError
from daslice.study.table.cells import Cell, RawTable, Row, listing, name_key
from daslice.study.table.text import text_grids

MAX_BYTES = 2**30

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_GZIP = b"\x1f\x8b"
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"PAR1\x15": "a Parquet file",
    b"%PDF-": "a PDF file",
}
_TABLE_SUFFIXES = {".csv", ".tsv", ".tab", ".xlsx"}
_NOTES = ("readme", "license", "licence")


def open_grids(
    path: Path, *, words: Sequence[str], encoding: str | None, sheet: str | None
) -> list[RawTable]:
    """Every way to read the file: one grid a sheet, or one a delimiter.

    `words` are expected in the file, and tell code pages apart.
    """
    place = path.name  # a study reads a private copy, whose folder means nothing to the user
    try:
        with path.open("rb") as stream:
            content = _read_within_limit(stream, place)
    except OSError as error:
        raise InputError(f"Cannot read the table {path}: {error.strerror}.") from error
    with _damage_reported(place):
        content, place = _unpack(content, place)
        if content.startswith(_ZIP):
            return _workbook_grids(content, place, sheet)
    for signature, kind in _UNSUPPORTED.items():
        if content.startswith(signature):
            raise InputError(f"{place} is {kind}. Save the table as CSV or plain xlsx.")
    if sheet is not None:
        raise InputError(f"{place} is not a workbook, so leave params.sheet out.")
    return text_grids(content, place, words, encoding)


@contextmanager
def _damage_reported(place: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    # The archive and XML readers share no base class for a broken file.
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        OSError,
        RuntimeError,
        SyntaxError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(
            f"{place} is damaged, encrypted or not a table ({error}). Download or save it again."
        ) from error


def _read_within_limit(stream: IO[bytes] | gzip.GzipFile, place: str) -> bytes:
    content = io.BytesIO()
    while block := stream.read(2**22):
        content.write(block)
        _check_size(content.tell(), place)
    return content.getvalue()


def _check_size(size: int, place: str) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{place} is over the limit of {MAX_BYTES:,} bytes, unpacked. "
            "Save only the rows and columns that you need."
        )


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    return "[Content_Types].xml" in archive.namelist()


def _unpack(content: bytes, place: str) -> tuple[bytes, str]:
    if content.startswith(_GZIP):
        return _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(content)), place), place
    if not content.startswith(_ZIP):
        return content, place
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if _is_workbook(archive):
            return content, place
        if {"mimetype", "content.xml"} <= set(archive.namelist()):
            raise InputError(f"{place} is an OpenDocument file. Save the table as CSV or xlsx.")
        member = _only_table(archive, place)
        with archive.open(member) as stream:
            return _read_within_limit(stream, place), f"{place} ({member})"


def _only_table(archive: zipfile.ZipFile, place: str) -> str:
    files = [
        name
        for name in archive.namelist()
        if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")
    ]
    tables = [name for name in files if PurePosixPath(name).suffix.lower() in _TABLE_SUFFIXES] or [
        name for name in files if not PurePosixPath(name).name.lower().startswith(_NOTES)
    ]
    if len(tables) != 1:
        raise InputError(
            f"{place} must hold one table, but holds {listing(tables) or 'none'}. "
            "Unpack it and name the file that you mean."
        )
    return tables[0]


def _workbook_grids(content: bytes, place: str, sheet: str | None) -> list[RawTable]:
    import openpyxl  # slow to import, and most tables are text

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if not _is_workbook(archive):
            raise InputError(f"{place} is an archive inside an archive. Unpack it first.")
        _check_size(sum(member.file_size for member in archive.infolist()), place)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which we ignore
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    if sheet is None:
        chosen = [page for page in book.worksheets if page.sheet_state == "visible"]
    else:
        chosen = [page for page in book.worksheets if name_key(page.title) == name_key(sheet)]
        chosen = [page for page in chosen if page.title == sheet] or chosen
    if not chosen:
        raise InputError(
            f"{place} has no {'visible sheet' if sheet is None else f'sheet {sheet!r}'}. "
            f"Set params.sheet to one of {listing(book.sheetnames)}."
        )
    grids = []
    for page in chosen:
        page_place = f"{place}, sheet {page.title!r}"

        grids.append(RawTable(page_place, partial(_sheet_rows, page, page_place), sheet=page.title))
    return grids


def _sheet_rows(page: Any, place: str) -> Iterator[Row]:
    page.reset_dimensions()  # some programs record too small a range, which would cut rows off
    with _damage_reported(place):
        for number, values in enumerate(page.iter_rows(values_only=True), start=1):
            cells = [_cell(value) for value in values]
            if any(str(cell).strip() for cell in cells):
                yield number, cells


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)
