"""Sizes are refused by the memory that the process may take, and before they take it."""

import resource
import tracemalloc

import numpy as np
import psutil
import pytest
from scipy import stats

import daslice
from daslice.kernels import memory

MANY = np.broadcast_to(0.0, 10**7)


@pytest.mark.parametrize("function", [daslice.infer, daslice.sample])
@pytest.mark.parametrize("prior", [stats.norm(MANY), stats.gamma(2, loc=MANY), (MANY, 1)])
def test_too_many_parameters_are_refused_before_memory_is_spent(function, prior):
    tracemalloc.start()
    try:
        with pytest.raises(daslice.DasliceError, match="10,000,000 parameters"):
            function(pytest.fail, prior={"x": prior})
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_draws_must_fit_under_a_ulimit(monkeypatch):
    limit = psutil.Process().memory_info().vms + 2**28
    limits = {resource.RLIMIT_AS: limit, resource.RLIMIT_DATA: resource.RLIM_INFINITY}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits[kind],) * 2)
    with pytest.raises(daslice.DasliceError, match="GiB of memory"):
        daslice.infer(pytest.fail, x0=np.zeros(5), n_eff=10**6)


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_jobs_cgroup_limits_the_memory(tmp_path, monkeypatch, line, file):
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    for name, text in {"own": f"1:cpu:/\n{line}\n", "memory.max": "max\n", file: "4096\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.usable_bytes() == 4096
