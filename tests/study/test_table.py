import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pytest

from daslice.kernels.errors import InputError
from daslice.study.table import files as table_files
from daslice.study.table import reader as table
from daslice.study.table.reader import read_table

CLEAN = "Site,a,b,Kind\nKöln,1208.5,-2,Forêt\nBern,0.1,1.234,Dry land\nGraz,3,4e-3,Forêt\n"
VALUES = [[1208.5, -2], [0.1, 1.234], [3, 0.004]]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
CELLS = [
    ["Site", "a", "b", "Kind"],
    ["Köln", 1208.5, -2, "Forêt"],
    ["Bern", "0,1", 1.234, "Dry land"],
    ["Graz", 3, 0.004, "Forêt"],
]


@pytest.fixture
def read(tmp_path):
    def read_content(content, **options):
        path = tmp_path / "mes données.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        defaults = {"label": "Kind", "positive": "Forêt", "features": ["a", "b"]}
        return read_table(path, **defaults | options)

    return read_content


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def archive(members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as packed:
        for name, content in members.items():
            packed.writestr(name, content)
    return stream.getvalue()


def column(*cells, delimiter=";"):
    rows = [f"{cell}{delimiter}{i % 2}" for i, cell in enumerate(cells)]
    return "\n".join([f"a{delimiter}Kind", *rows])


ONE_COLUMN = {"features": ["a"], "positive": 1}
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman"]
SAME_TABLE = {
    **{encoding: CLEAN.encode(encoding) for encoding in ENCODINGS},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "thousands": SEMICOLONS.replace("1208", "1.208"),
    "quoted thousands": CLEAN.replace("1208.5", '"1,208.5"'),
    "upper case": CLEAN.upper(),
    "spaces": CLEAN.replace(",", " , "),
    "mixed labels": CLEAN.replace("Forêt", " fore\u0302t", 1),
    "titles": "Kind\nSurvey of 2020, all sites,,\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters below the header": CLEAN.replace("\n", ",\n").replace("Kind,", "Kind"),
    "reordered": "\n".join(",".join(row.split(",")[::-1]) for row in CLEAN.splitlines()),
    "line break in a cell": CLEAN.replace("Bern", '"Bern,\nBE"'),
    "xlsx": workbook(notes=[["About"]], data=[["Title"], [], *CELLS]),
    "zip": archive({"x/t.csv": CLEAN, "README.txt": "Hi", "__MACOSX/._t.csv": "\0"}),
    "zipped xlsx": archive({"t.xlsx": workbook(data=CELLS)}),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_saved_forms_give_the_same_table(read, form):
    result = read(SAME_TABLE[form])
    assert result.features.tolist() == VALUES
    assert result.positive.tolist() == [True, False, True]
    assert (result.features.dtype, result.positive.dtype) == (np.float64, bool)
    assert result.names == ("a", "b")


REJECTED = {
    "row 3, column 'a': the cell is empty": CLEAN.replace("0.1", ""),
    "row 3, column 'a': 'nan' is not a finite": CLEAN.replace("0.1", "nan"),
    "row 3, column 'a': '1e999' is not a finite": CLEAN.replace("0.1", "1e999"),
    "row 3, column 'a': '1_0' is not a finite": CLEAN.replace("0.1", "1_0"),
    "row 7, column 'a': 'x'": "Title\n\n" + CLEAN.replace("Köln", '"K\nö"').replace("z,3", "z,x"),
    "sheet 'data', row 7, column 'b': the cell is empty": workbook(
        data=[[], *CELLS, [], ["Rom", 1, None, "Forêt"]]
    ),
    "row 3, column 'a': '0.1' does not fit .* '1208,5' in row 2": SEMICOLONS.replace("0,1", "0.1"),
    "row 3, column 'Kind': the label is empty": CLEAN.replace("Dry land", ""),
    "row 3, column 'Kind': the label is missing": CLEAN.replace("Dry land", "NaN"),
    "row 3, column 'Kind': 'Dry land' is a third class": CLEAN + "x,1,2,Sea\n" * 2,
    "every row has the class 'Forêt'": CLEAN.replace("Dry land", "Forêt"),
    "params.positive to one of 'Sea', 'Dry land'": CLEAN.replace("Forêt", "Sea"),
    "column 'b': every row holds 2": "a,b,Kind\n1,2,Forêt\n3,2.0,Sea",
    "row 3 has 5 cells, but the header in row 1 has 4": CLEAN.replace("0.1", "0,1"),
    "row 3 has 5 cells, but the header": "Kind,a,b,note\nSea,1,2,\nForêt,1,5,3,",
    "row 5 has 2 cells.*before column 'b'": CLEAN + "Rom,1",
    "row 3: a quotation mark": CLEAN.replace("Bern", '"Bern'),
    "row 1 looks like data": "Rom,1,2,Forêt\n" + CLEAN,
    "no column 'Kind' .*Did you mean 'Kinds'": SEMICOLONS.replace("Kind", "Kinds"),
    "columns 1 and 2 are both called 'a'": CLEAN.replace("Site", "a"),
    "row 3: the text is not valid utf-8": CLEAN.encode().replace(b"Bern", b"B\xe9rn"),
    "row 3 holds a NUL": CLEAN.replace("Bern", "\0"),
    "no rows below the header": "a,b,Kind\n",
    "is empty": "",
    "holds 'one.csv', 'two.csv'": archive({"one.csv": CLEAN, "two.csv": CLEAN}),
    "damaged": archive({"t.csv": CLEAN})[:60],
    "password-protected": b"\xd0\xcf\x11\xe0\0\0",
    "params.sheet": workbook(one=CELLS, two=CELLS),
}


@pytest.mark.parametrize("message", REJECTED)
def test_bad_files_name_the_cause(read, message):
    with pytest.raises(InputError, match=message):
        read(REJECTED[message])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decimal": ";"}, "params.decimal must be"),
        ({"decimal": ","}, "row 2, column 'a'.*params.decimal asks for"),
        ({"encoding": "klingon"}, "no known encoding"),
        ({"encoding": "ascii"}, "row 2: the text is not valid ascii"),
        ({"sheet": "data"}, "not a workbook"),
        ({"features": []}, "must list"),
        ({"features": "a"}, "must list"),
        ({"features": ["a", "A"]}, "twice"),
        ({"features": ["kind"]}, "is the label"),
        ({"features": None}, "row 2, column 'Site'"),
    ],
)
def test_bad_options_name_the_cause(read, options, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, **options)


def test_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"Cannot read the table .*gone\.csv"):
        read_table(tmp_path / "gone.csv", label="y", positive=1, features=None)


def test_columns_come_in_the_order_asked_for(read):
    assert read(CLEAN, features=["b", "a"]).features.tolist() == [row[::-1] for row in VALUES]


def test_all_features_are_the_named_columns_beside_the_label(read):
    result = read("b,Kind,a,\n1,Sea,2,\n3,Forêt,4,\n", features=None)
    assert (result.names, result.features.tolist()) == (("b", "a"), [[1, 2], [3, 4]])
    with pytest.raises(InputError, match="row 2: column 1 has a value but no name"):
        read(",a,Kind\n0,1,Sea\n1,2,Forêt", features=None)


def test_exact_name_wins(read):
    assert read("A,a,Kind\n1,2,0\n3,4,1", **ONE_COLUMN).features.tolist() == [[2], [4]]


def test_sheet_is_chosen_by_name(read):
    content = workbook(Short=CELLS[:3], Long=CELLS)
    assert len(read(content, sheet="short").features) == 2
    with pytest.raises(InputError, match="one of 'Short', 'Long'"):
        read(content, sheet="other")


@pytest.mark.parametrize(("word", "page"), [("Лес", "cp1251"), ("Łąka", "cp1250"), ("森", "cp932")])
def test_code_page_is_the_one_that_spells_the_class(read, word, page):
    content = f"a,b,Kind\n1,2,x\n3,4,{word}".encode(page)
    assert read(content, positive=word).positive.tolist() == [False, True]


@pytest.mark.parametrize("positive", [1, 1.0, "1", True, "true"])
def test_spellings_of_one_class(read, positive):
    result = read("a;Kind\n1;1\n2;0\n3;1,0\n4;TRUE\n5;0.0", features=["a"], positive=positive)
    assert result.positive.tolist() == [True, False, True, True, False]


@pytest.mark.parametrize(
    ("text", "value"),
    [("1 234,5", 1234.5), ("1'234.5", 1234.5), ("1.234.567", 1234567), ("0,123", 0.123)]
    + [(negative, -8.5) for negative in ("−8.5", "(8.5)", "8.5-", "－８．５")],
)
def test_spellings_of_a_number(read, text, value):
    assert read(column(text, 7), **ONE_COLUMN).features[0, 0] == value


@pytest.mark.parametrize(("mark", "other"), [(".", ","), (",", ".")])
def test_ambiguous_number_needs_the_option_or_another_cell(read, mark, other):
    cells = [f"1{mark}001", *[7] * 2000]
    with pytest.raises(InputError, match=r"row 2, column 'a'.*ambiguous.*params\.decimal"):
        read(column(*cells), **ONE_COLUMN)
    for decimal, value in [(mark, 1.001), (other, 1001)]:
        assert read(column(*cells), decimal=decimal, **ONE_COLUMN).features[0, 0] == value
        assert read(column(*cells, f"0{decimal}5"), **ONE_COLUMN).features[0, 0] == value


def test_comma_delimiter_settles_points_only(read):
    assert read(column("1.234", 7, delimiter=","), **ONE_COLUMN).features[0, 0] == 1.234
    with pytest.raises(InputError, match="ambiguous"):
        read(column('"1,234"', 7, delimiter=","), **ONE_COLUMN)


@pytest.mark.parametrize("mark", ".,")
def test_numbers_are_correctly_rounded(read, mark):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=3000) * 10.0 ** rng.integers(-30, 30, 3000)).tolist()
    content = column(*(repr(value).replace(".", mark) for value in values))
    assert read(content, **ONE_COLUMN).features[:, 0].tolist() == values


@pytest.mark.parametrize(
    ("module", "limit", "size"),
    [(table, "MAX_ROWS", 999), (table, "MAX_VALUES", 999), (table_files, "MAX_BYTES", 4000)],
)
def test_size_limits_hold_for_the_unpacked_table(read, monkeypatch, module, limit, size):
    monkeypatch.setattr(module, limit, size)
    with pytest.raises(InputError, match="over the limit"):
        read(archive({"t.csv": column(*[1, 2] * 500)}), **ONE_COLUMN)


R_TABLE = [['"a"', '"b"', '"Kind"']] + [
    [f'"{name}"', str(a), str(b), f'"{kind}"']
    for name, (a, b), kind in zip("731", VALUES, ["Forêt", "Dry land", "Forêt"], strict=True)
]


@pytest.mark.parametrize("features", [["a", "b"], None])
@pytest.mark.parametrize("delimiter", [" ", "   ", ",", ";", "\t", "|"])
def test_a_table_from_r_with_row_names(read, delimiter, features):
    found = read("\n".join(map(delimiter.join, R_TABLE)), features=features)
    assert found.features.tolist() == VALUES
    assert (found.names, found.positive.tolist()) == (("a", "b"), [True, False, True])


def test_a_spare_cell_on_every_row_is_no_row_name(read):
    with pytest.raises(InputError, match="row 2 has 3 cells"):
        read("a,Kind\n1,5,0\n1,7,1\n2,5,0", **ONE_COLUMN)


@pytest.mark.parametrize("label", ["yes", "no", 1, "Kind"])
def test_a_missing_header_is_named(read, label):
    rows = "0.5,2,yes,1\n1.5,3,no,0\n2.5,7,yes,1\n3.5,4,no,1"
    with pytest.raises(InputError, match="header is missing"):
        read(rows, label=label, positive="yes", features=None)


@pytest.mark.parametrize(("names", "label"), [("0,1,2", 0), ("4,2020,2021", 4), ("y,0.4,0.5", "y")])
def test_numbers_may_name_columns(read, names, label):
    found = read(f"{names}\n0,5,6\n1,7,9", label=label, positive=1, features=None)
    assert found.features.tolist() == [[5, 6], [7, 9]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"label": 4}, "no column '4'.*by name"),
        ({"features": [1, 2]}, "no column '1'"),
        ({"features": 3}, "must list"),
        ({"label": ["Kind"]}, "takes a name"),
        ({"encoding": 12}, "no known encoding"),
    ],
)
def test_options_that_are_not_text(read, options, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, **options)


def test_all_gaps_are_counted_and_the_file_goes_by_its_name(read):
    rows = [f"{'' if i % 10 == 3 else i};{i};{'' if i == 900 else i % 2}" for i in range(1770)]
    message = r"^mes données.dat, row 5, .* 178 cells .*177 in 'a', 1 in 'Kind'.*5, 15, .*168 more"
    with pytest.raises(InputError, match=message):
        read("\n".join(["a;b;Kind", *rows]), positive=1)
