"""Decode delimited text and split it into cells."""

import codecs
import csv
import io
from collections.abc import Iterator, Sequence
from functools import partial

import charset_normalizer

from daslice.kernels.errors import InputError
from daslice.study.table.cells import RawTable, Row, name_key

_DELIMITERS = ",;\t| "
_SAMPLE_BYTES = 2**16
_BYTE_ORDER_MARKS = {  # UTF-32 first: its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [
    *(f"cp{number}" for number in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 949, 950)),
    *("gb18030", "mac_roman", "cp850"),
]


def text_grids(
    content: bytes, place: str, words: Sequence[str], encoding: str | None
) -> list[RawTable]:
    """One grid for each delimiter; the header decides between them."""
    hint = ""
    encoding = _marked_encoding(content) or encoding or _unmarked_unicode(content)
    if encoding is None:
        encoding = _code_page(content, words)
        hint = f" The file is not UTF-8 and was read as {encoding}; params.encoding overrides that."
    _check_text(content, encoding, place)
    return [
        RawTable(place, partial(_rows, content, encoding, mark, place), mark, encoding_hint=hint)
        for mark in _DELIMITERS
    ]


def _marked_encoding(content: bytes) -> str | None:
    return next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None
    )


def _unmarked_unicode(content: bytes) -> str | None:
    # In UTF-16, every digit and delimiter has a zero byte on the same side.
    sample = content[:_SAMPLE_BYTES]
    for start, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if sample[start::2].count(0) > len(sample) / 8 and _decodes(content, encoding):
            return encoding
    return "utf-8" if _decodes(content, "utf-8") else None


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _code_page(content: bytes, words: Sequence[str]) -> str:
    """The code page that spells the expected words. Digits are the same in all of them."""
    telling = [word for word in words if not word.isascii()]
    if telling:
        found = {
            page: sum(_occurs(word, content, page) for word in telling) for page in _CODE_PAGES
        }
        if sum(_occurs(word, content, "utf-8") for word in telling) > max(found.values()):
            return "utf-8"  # with a stray byte, whose row the caller reports
        for page in sorted(_CODE_PAGES, key=lambda page: -found[page]):
            if found[page] and _decodes(content, page):
                return page
    if _decodes(content, "cp1252"):
        return "cp1252"
    guess = charset_normalizer.from_bytes(content, cp_isolation=_CODE_PAGES).best()
    return guess.encoding if guess else "latin-1"


def _occurs(word: str, content: bytes, page: str) -> bool:
    if name_key(word) in name_key(content[:_SAMPLE_BYTES].decode(page, "replace")):
        return True
    # A class may first appear far down, where folding all the text would be slow.
    spellings = {word, word.lower(), word.upper(), word.capitalize()}
    try:
        return any(spelling.encode(page) in content for spelling in spellings)
    except UnicodeEncodeError:
        return False


def _check_text(content: bytes, encoding: str, place: str) -> None:
    try:
        text = content.decode(encoding)
    except LookupError as error:
        raise InputError(
            f"params.encoding is {encoding!r}, which is no known encoding. "
            'Examples: "utf-8", "cp1252", "cp1251".'
        ) from error
    except UnicodeDecodeError as error:
        row = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{place}, row {row}: the text is not valid {encoding}. "
            "Correct params.encoding, or save the file as UTF-8."
        ) from error
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{place}, row {row} holds a NUL character, so the file is damaged or is not "
            f"{encoding} text. Save the table as CSV or xlsx, or set params.encoding."
        )


def _rows(content: bytes, encoding: str, delimiter: str, place: str) -> Iterator[Row]:
    lines = io.TextIOWrapper(io.BytesIO(content), encoding, newline="")
    # Strict, because an unclosed quote would otherwise swallow the rows below it.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = 1
    try:
        for cells in reader:
            if "".join(cells).strip(" \t\r\n\xa0\ufeff\x1a"):  # DOS ends a file with \x1a
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{place}, row {number}: a quotation mark is unclosed or misplaced ({error})."
        ) from error
