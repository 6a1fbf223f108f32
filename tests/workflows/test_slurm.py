"""The manual's SLURM recipes, with jobs that reach their time limit. Needs root."""

import os
import re
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path

import pytest

from processes import LOOPBACK, started
from studies import assert_identical

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::daslice.DasliceWarning"),
    pytest.mark.skipif(not os.environ.get("DASLICE_SLURM"), reason="set DASLICE_SLURM=1"),
]
TESTS = Path(__file__).parents[1]
MANUAL = (TESTS.parent / "docs" / "clusters.md").read_text().partition("### SLURM")[2]
# Until a second job runs, the chains are too slow to finish.
HELD_BACK = """
import os, time
quick = misfit

def misfit(x):
    if job := os.environ.get("SLURM_JOB_ID"):
        jobs = Path({!r})
        (jobs / job).touch()
        time.sleep(0.3 * (len(os.listdir(jobs)) < 2))
    return quick(x)
"""


@pytest.fixture(scope="module")
def slurm():
    # munge refuses a socket below a private folder, such as pytest's.
    env = {"SLURM_TEST_DIR": f"{tempfile.gettempdir()}/daslice-slurm-{uuid.uuid4().hex[:8]}"}
    script = TESTS / "slurm-up.sh"
    try:
        subprocess.run([script, "start"], env=os.environ | env, check=True)
        yield [script, "run"], env
    finally:
        subprocess.run([script, "stop"], env=os.environ | env, check=True)


def recipe(language, changes):
    text = re.search(rf"```{language}.*?\n(.*?)```", MANUAL, re.DOTALL)[1]
    for old, new in {"04:00:00": "00:01:00", "16": "2", **changes}.items():
        assert old in text
        text = text.replace(old, new)
    return text


def job_array():
    local = " ".join(LOOPBACK)
    changes = {f"dask {role}": f"dask {role} {local}" for role in ("scheduler", "worker")}
    return ["sh", "-c", recipe("sh", changes | {"1-1000%4": "1-9%1"})]


def jobqueue():
    pytest.importorskip("dask_jobqueue")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    local = f"scheduler_options={options}, worker_extra_args={LOOPBACK}, cores="
    return [sys.executable, "-c", recipe("python", {"cores=": local, "jobs=4": "jobs=1"})]


@pytest.mark.parametrize("program", [job_array, jobqueue])
def test_jobs_that_run_out_of_time_are_replaced(program, slurm, study, tmp_path, run):
    (inside, env), log, jobs = slurm, tmp_path / "log", tmp_path / "jobs"
    jobs.mkdir()
    with open(study.with_name("physics.py"), "a") as file:
        file.write(HELD_BACK.format(str(jobs)))
    env = env | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with started([*inside, *program()], study.parent, log, env) as driver:
        assert driver.wait(420) == 0, log.read_text()
    assert len(list(jobs.iterdir())) >= 2
    assert "TIME LIMIT" in "".join(path.read_text() for path in study.parent.glob("slurm-*.out"))
    assert_identical(study.parent / "results" / "study", run())
