"""What travels with a model, and what identifies it."""

import subprocess
import sys

import numpy as np
import pytest

import daslice
from daslice._prepare import prepare
from daslice.study.closures import fingerprint
from studies import MODEL, write_study


def model_of(path, **keys):
    return prepare(path, None, "quick", None, "compiled", keys)[0].model


def test_a_model_takes_what_it_imports_names_or_lists_and_nothing_else(tmp_path):
    path = write_study(tmp_path)
    (tmp_path / "solver").mkdir()
    for name, text in {
        "solver/__init__.py": "",
        "solver/steps.py": "from . import grid",
        "solver/grid.py": "",
        "a.mesh": "",
        "analysis.py": "",
        "model.py": MODEL + "\ndef later():\n    from solver.steps import grid\n",
    }.items():
        (tmp_path / name).write_text(text)
    assert set(model_of(path, files=["*.mesh"]).bundle.files) == {
        *("model.py", "physics.py", "observed.txt", "a.mesh"),
        *("solver/__init__.py", "solver/steps.py", "solver/grid.py"),
    }


def test_models_with_modules_of_the_same_name_stay_apart(tmp_path):
    first, second = write_study(tmp_path / "a"), write_study(tmp_path / "b")
    (tmp_path / "b" / "observed.txt").write_text("3.0")
    values = [model_of(path).level(0.0)(np.zeros(2)) for path in (first, second)]
    assert values == [-1.0, -9.0]
    assert "physics" not in sys.modules


@pytest.mark.parametrize("line", ["1 / 0", "def broken(:"])
def test_an_error_shows_the_users_file_and_line(tmp_path, line):
    path = write_study(tmp_path)
    (tmp_path / "physics.py").write_text(f"\n\n{line}\n")
    with pytest.raises(daslice.DasliceError) as caught:
        model_of(path)
    assert f'{tmp_path / "physics.py"}", line 3' in str(caught.value)
    assert line in str(caught.value)


NOTEBOOK = """
import numpy as np, daslice
from daslice.study.closures import fingerprint
data = np.array([1.0, {datum}])
class Solver:
    def solve(self, x):
        return x * {factor} if "a" in {{"a", "b", "c"}} else x
solver = Solver()
at = lambda h: lambda x: -np.sum((solver.solve(x) - data) ** 2)
print(fingerprint(daslice.Problem(at, [0, 0], daslice.Gaussian(0, 1))))
"""


def test_a_notebooks_problem_is_known_again_unless_code_or_data_change():
    def digest(source):
        return subprocess.check_output([sys.executable, "-c", source])

    same = NOTEBOOK.format(datum=2, factor=1)
    assert digest(same) == digest(f"\n\nunrelated = 1\n{same}")
    assert digest(same) != digest(NOTEBOOK.format(datum=3, factor=1))
    assert digest(same) != digest(NOTEBOOK.format(datum=2, factor=2))


def test_closures_differ_by_what_they_hold():
    def shifted(shift):
        return lambda x: x + shift

    assert fingerprint(shifted(1.0)) == fingerprint(shifted(1.0)) != fingerprint(shifted(2.0))
