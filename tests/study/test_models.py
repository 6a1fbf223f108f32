"""What travels with a model, and what identifies it."""

import subprocess
import sys

import numpy as np
import pytest

import daslice
from daslice._prepare import prepare
from daslice.study.model.closures import fingerprint
from daslice.study.model.probe import probes_differ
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


@pytest.mark.parametrize("found", ['glob.glob("data/*.txt")', 'Path("data").iterdir()'])
def test_a_model_that_lists_its_data_finds_them(tmp_path, found):
    path = write_study(tmp_path)
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "a.txt").write_text("3.0")
    with open(tmp_path / "physics.py", "a") as file:
        file.write(f"import glob\nOBSERVED = sum(float(open(p).read()) for p in {found})")
    assert model_of(path).level(0.0)(np.zeros(2)) == -9.0


@pytest.mark.parametrize("pattern", ["*", ".", "**/*"])
def test_results_and_the_study_file_are_no_part_of_the_model(tmp_path, pattern):
    path = write_study(tmp_path)
    (tmp_path / "results" / "study").mkdir(parents=True)
    (tmp_path / "results" / "study" / "study.json").write_text("{}")
    files = model_of(path, files=[pattern]).bundle.files
    assert set(files) == {"model.py", "physics.py", "observed.txt"}


def test_modules_from_a_subfolder_on_the_path_stay_with_their_model(tmp_path):
    values = []
    for observed in ("1.0", "3.0"):
        path, subfolder = write_study(tmp_path / observed), tmp_path / observed / "src"
        subfolder.mkdir()
        (subfolder / "observed.txt").write_text(observed)
        path.with_name("physics.py").rename(subfolder / "physics.py")
        first = "import os, sys\nsys.path.insert(0, os.path.join(os.path.dirname(__file__), 'src'))"
        path.with_name("model.py").write_text(first + MODEL)
        values.append(model_of(path).level(0.0)(np.zeros(2)))
    assert values == [-1.0, -9.0]


def test_a_change_to_an_own_module_elsewhere_shows(tmp_path, monkeypatch):
    path, library = write_study(tmp_path / "study"), tmp_path / "lab_library.py"
    path.with_name("model.py").write_text("from lab_library import coarse\n" + MODEL)
    monkeypatch.syspath_prepend(tmp_path)
    library.write_text("def coarse(): return 1")
    before = model_of(path).probe
    library.write_text("def coarse(): return 2")
    assert "module lab_library" in probes_differ(before, model_of(path).probe)[0]
    del sys.modules["lab_library"]


@pytest.mark.parametrize(("slope", "scale", "what"), [(2, 1, "log-likelihood"), (1, 2, "quantit")])
def test_a_start_at_zero_hides_no_change(slope, scale, what):
    def probe(slope, scale):
        problem = daslice.Problem(
            lambda h: lambda x: slope * x[0], [0.0], daslice.Gaussian(0, 1), lambda x: scale * x[0]
        )
        return model_of(problem, h=[], h_ref=0.0).probe

    assert what in probes_differ(probe(1, 1), probe(slope, scale))[0]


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
from daslice.study.model.closures import fingerprint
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


KINDS = """
import functools, pickle, sys, types, numpy as np, scipy.stats
from daslice.study.model.closures import fingerprint
from daslice.study.model.copies import pickle_by_value
value = float(sys.argv[1])
exec(f'''
@functools.lru_cache
def cached(x): return {value} * x if x >= 0 else cached(-x)
class Lazy:
    @functools.cached_property
    def factor(self): return {value}
    def __call__(self, x): return self.factor * x
''')
def attribute(x): return attribute.factor * x
attribute.factor = value
proxy, normal = types.MappingProxyType({"factor": value}), scipy.stats.norm(value)
open("later.py", "w").write(f"factor = {value}")
def imports(x):
    import later
    return later.factor * x
kinds = [cached, Lazy(), attribute, lambda x: proxy["factor"] * x, lambda x: normal.mean(), imports]
print(*map(fingerprint, kinds))
open("kinds.pickle", "wb").write(pickle_by_value(kinds))
"""


def test_every_kind_of_notebook_code_travels_and_is_known_again(tmp_path):
    def python(*arguments):
        return subprocess.check_output([sys.executable, "-Bc", *arguments], cwd=tmp_path).split()

    first, same, other = (python(KINDS, value) for value in ("1", "1", "2"))
    assert first == same
    assert len({*first, *other}) == 12
    calls = "import pickle; print(*(f(1) for f in pickle.load(open('kinds.pickle', 'rb'))))"
    assert python(calls) == [b"2.0"] * 6


def test_closures_differ_by_what_they_hold():
    def shifted(shift):
        return lambda x: x + shift

    assert fingerprint(shifted(1.0)) == fingerprint(shifted(1.0)) != fingerprint(shifted(2.0))
