"""The cache of compiled code may be shared, full or damaged."""

import errno
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest

from daslice.kernels.engine import disk_cache
from daslice.kernels.engine.jit import entry_point


def successor(x):
    return x + 1


def compiled_successor(_=None):
    return entry_point(successor, (numba.float64,), "daslice.kernels.engine.loop")(1.0)


def is_cached():
    context = numba.njit(successor).targetctx
    cache = disk_cache.disk_cache(successor, "daslice.kernels.engine.loop")
    return cache.load_overload((numba.float64,), context) is not None


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "_folder", lambda: tmp_path / "cache")
    monkeypatch.chdir(tmp_path)
    return tmp_path / "cache"


def test_threads_write_only_to_the_cache_folder(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "the user's")
    with ThreadPoolExecutor(8) as threads:
        assert set(threads.map(compiled_successor, range(40))) == {2}
    assert numba.config.CACHE_DIR == "the user's"
    assert list(tmp_path.iterdir()) == [folder]
    assert is_cached()


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damaged",
    [lambda old: b"", lambda old: old[:-99], lambda old: old[:300] + bytes(99) + old[399:]],
    ids=["empty", "cut", "zeroed"],
)
def test_a_damaged_file_is_replaced(folder, suffix, damaged):
    compiled_successor()
    (file,) = folder.rglob(f"*.{suffix}")
    file.write_bytes(content := damaged(file.read_bytes()))
    assert compiled_successor() == 2
    assert is_cached() and file.read_bytes() != content


def test_a_full_disk_stops_nothing(folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.replace", full)
    assert compiled_successor() == 2
    assert not is_cached()


def test_nor_does_a_folder_that_cannot_be_made(folder):
    folder.touch()
    assert compiled_successor() == 2
    assert not is_cached()
