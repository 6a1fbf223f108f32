"""A program that reads and writes files, as a model."""

import functools
from pathlib import Path

import numpy as np
import psutil
import pytest
from scipy import stats

import daslice
from daslice.kernels.target.failures import is_failure
from processes import wait_until
from truths import assert_follows, infer


def write(p, folder):
    assert not list(folder.iterdir())
    (folder / "in").write_text(repr(p["a"]))


def read(folder):
    return np.loadtxt(folder / "stdout.txt", ndmin=1)


def script(text, read=read, **options):
    return functools.partial(
        daslice.Executable(["sh", "-c", text], write, read, **options), {"a": 1}
    )


def test_as_a_forward_function_on_workers_with_failures():
    text = '{ if ($1 < 0) exit 3; printf "%.17g", 2 * $1 }'
    noise = daslice.gaussian_noise(daslice.Executable(["awk", text, "in"], write, read), [0.0], 2)
    with pytest.warns(daslice.DasliceWarning, match="border"):
        options = {"workers": 2, "on_failure": "reject", "seed": 1}
        result = daslice.infer(noise, {"a": stats.norm()}, {"a": 0.5}, **options)
    assert_follows(result["a"], stats.halfnorm(0, 0.5**0.5))
    with pytest.raises(daslice.DasliceError, match=r"awk failed \(exit code 3\)"):
        infer(noise, {"a": stats.norm()})


def test_arguments_stay_text_paths_stay_ours_and_the_folder_goes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("my solver").write_text('#!/bin/sh\necho "$1"; cat "$2"')
    Path("my solver").chmod(0o755)
    Path("mesh").write_text("ours")
    folder, text = daslice.Executable(
        ["./my solver", "* $HOME; x", Path("mesh")],
        write,
        lambda folder: (folder, (folder / "stdout.txt").read_text()),
    )({"a": 1})
    assert (text, folder.exists()) == ("* $HOME; x\nours", False)


def test_errors_show_what_the_program_printed():
    with pytest.raises(daslice.DasliceError, match=r"(?s)exit code 2.*99999.*no mesh") as caught:
        script("seq 99999; printf 'no mesh \\377' >&2; exit 2")()
    assert is_failure(caught.value) and len(str(caught.value)) < 5000
    with pytest.raises(FileNotFoundError, match=r"(?s)exit code 0.*diverged"):
        script("echo diverged", lambda folder: (folder / "out").read_text())()
    with pytest.raises(daslice.DasliceError, match="Terminated") as caught:
        script("kill $$")()
    assert not is_failure(caught.value)


def test_a_timeout_ends_the_programs_children():
    with pytest.raises(daslice.DasliceError, match="timeout = 1 s") as caught:
        script("sleep 100 & echo $!; wait", timeout=1)()
    child = int(str(caught.value).split()[-1])

    def has_ended():
        try:
            return psutil.Process(child).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(has_ended)


@pytest.mark.parametrize(
    ("command", "message"),
    [("ls -l", "must be a list"), (["ls", 1], "list"), (["./no"], "not found")],
)
def test_bad_commands(command, message):
    with pytest.raises(daslice.DasliceError, match=message):
        daslice.Executable(command, write, read)


@pytest.mark.parametrize(
    ("text", "is_the_points"),
    [
        ("kill -TERM $$", False),
        ("sh -c 'kill -TERM $$'; exit $?", False),
        ("sh -c 'kill -USR1 $$'; exit $?", False),
        ("./no-solver; exit $?", False),
        ("./in; exit $?", False),
        ("sh -c 'kill -SEGV $$'; exit $?", True),
        ("kill -KILL $$", True),
        ("exit 128", True),
        ("exit 255", True),
    ],
)
def test_only_the_points_own_faults_can_be_rejected(text, is_the_points):
    with pytest.raises(daslice.DasliceError, match="sh failed") as caught:
        script(text)()
    assert is_failure(caught.value) == is_the_points


def test_a_program_that_is_killed_once_runs_again(tmp_path):
    mark = tmp_path / "killed"
    assert script(f"test -e '{mark}' || {{ touch '{mark}'; kill -KILL $$; }}; echo 7")() == [7]
