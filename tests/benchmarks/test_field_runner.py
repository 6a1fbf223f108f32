"""The runner stores each run once, and skips a problem that lacks its data."""

import json
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks run on Linux")


@pytest.mark.slow
def test_two_runners_share_the_runs_and_redo_replaces_them(tmp_path):
    def runs_made(runners, *options):
        command = [sys.executable, BENCHMARKS / "hard" / "run.py", "--count=3", "--max-evals=40"]
        command += ["--out", tmp_path, *options]
        started = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(runners)]
        printed = b"".join(process.communicate()[0] for process in started)
        assert not any(process.returncode for process in started), printed
        return printed.count(b"own_cpu_seconds")

    assert runs_made(2) == 3
    assert runs_made(1, "--redo", "--count=1") == 1
    runs = [json.loads(line) for line in (tmp_path / "infer.jsonl").read_text().splitlines()]
    assert [run["posterior"] for run in runs] == ["000", "001", "002"]
    assert all(run["verdict"] == "wrong, warned" and 0 < run["calls"] <= 40 for run in runs)


@pytest.mark.parametrize("is_set", [False, True])
def test_a_problem_without_its_data_is_skipped(module, monkeypatch, tmp_path, capsys, is_set):
    monkeypatch.setenv("DASLICE_FIELD_DATA", str(tmp_path) if is_set else "")
    options = Namespace(out=tmp_path, redo=False, max_evals=40)
    load = module("field.problems").posterior
    assert module("field.runner").run_all(load, [("infer", "rahman", 0)], options) == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("skipped", "rahman.csv", "DASLICE_FIELD_DATA"))
    assert not list(tmp_path.glob("*.jsonl"))
