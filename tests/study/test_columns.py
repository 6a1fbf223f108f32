"""Tables of evaluations, as solvers write them."""

import pytest

from daslice.kernels.errors import InputError
from daslice.study.table.columns import read_columns


def read(folder, text):
    (folder / "runs.txt").write_text(text)
    return read_columns(folder / "runs.txt", ["a", "log_likelihood"]).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "  a  log_likelihood\n  1.0D-01  -0.25d+01\n  .2Q1  -0.1-100\n",
        "a;log_likelihood\n1,0D-01;-2,5D0\n2;-1E-101\n",
        "a,log_likelihood\n0.1,-2.5\na,log_likelihood\n2,-1e-101\na,log_likelihood\n",
        "# solver 2.1\n# a log_likelihood\n0.1 -2.5\n# solver 2.1\n# a log_likelihood\n2 -1e-101\n",
        "\ufeffa,log_likelihood\n0.1,-2.5\n\n\ufeffa, log_likelihood\n2,-1e-101\n",
    ],
)
def test_fortrans_numbers_and_repeated_headers(tmp_path, text):
    assert read(tmp_path, text) == [[0.1, -2.5], [2, -1e-101]]


@pytest.mark.parametrize("row", ["log_likelihood,a", "D1,2", "1-100,2", "******,2"])
def test_another_header_or_no_number_is_named(tmp_path, row):
    with pytest.raises(InputError, match=r"row 3.*not a finite number"):
        read(tmp_path, f"a,log_likelihood\n0.1,-2.5\n{row}\n2,-1\n")
