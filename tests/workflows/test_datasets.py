"""Stored datasets that are damaged or replaced while they are read, and folders without locks."""

import errno
import json
import math
import re
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import daslice
from daslice.workflows.results.reader import DETAILS, DRAWS, SUMMARY, Results, write_dataset
from daslice.workflows.store.folder import Store

ROOT = Path(__file__).parents[2]


def draws(value=1.0, length=5):
    variables = {
        "a": (("chain", "draw"), np.full((1, length), value)),
        "unknown": (("chain", "draw"), np.full((1, length), math.nan)),
        "count": ("chain", [0]),
        "text": ("chain", np.array([""], object)),
    }
    attrs = {"format_version": 1, "warnings": "[]", "draws_from": "posterior", "value": value}
    return xr.Dataset(variables, {"chain": [0], "draw": np.arange(length), "g": 0.0}, attrs)


@pytest.mark.parametrize("name", [DRAWS, SUMMARY, DETAILS])
@pytest.mark.parametrize("scheme", ["", "file://"])
def test_any_lost_or_torn_chunk_is_named(tmp_path, name, scheme):
    write_dataset(Store(tmp_path), name, draws())
    results = Results(f"{scheme}{tmp_path}")
    xr.testing.assert_identical(results.open(name), draws())
    chunks = [one for one in (tmp_path / name).rglob("*") if one.name in "c0" and one.is_file()]
    assert len(chunks) == 7
    for number, chunk in enumerate(chunks):
        whole = chunk.read_bytes()
        flipped = whole[:-6] + bytes([whole[-6] ^ 1]) + whole[-5:]
        for content in (None, (b"", whole[:-3], flipped)[number % 3]):
            chunk.unlink() if content is None else chunk.write_bytes(content)
            with pytest.raises(daslice.DasliceError, match=re.escape(f"{chunk} is damaged")):
                results.open(name)
        chunk.write_bytes(whole)


def test_so_is_the_metadata(tmp_path):
    write_dataset(Store(tmp_path), DRAWS, draws())
    metadata = tmp_path / DRAWS / "zarr.json"
    for damage in (lambda: metadata.write_bytes(b"{"), metadata.unlink):
        damage()
        with pytest.raises(daslice.DasliceError, match=re.escape(f"{metadata} is damaged")):
            daslice.load(tmp_path)


@pytest.mark.parametrize(
    ("released", "chunk"),
    [
        ("tests/stores/inference-1/run", "draws.zarr/rate/c/0/0"),
        ("docs/results/bimodal", "summary.zarr/mean/c/0/0/0"),
    ],
)
def test_and_a_chunk_of_an_earlier_release(tmp_path, released, chunk):
    folder = shutil.copytree(ROOT / released, tmp_path / "copy")
    assert daslice.load(folder).sizes
    for damage in (lambda path: path.write_bytes(b""), Path.unlink):
        damage(folder / chunk)
        with pytest.raises(daslice.DasliceError, match=f"{chunk} is damaged"):
            daslice.load(folder)


def test_attributes_that_are_not_finite_are_stored_as_json(tmp_path):
    given = draws().assign_attrs(log_evidence=math.nan, error=np.float64("inf"), name="NaN")
    write_dataset(Store(tmp_path), DRAWS, given)
    for file in tmp_path.rglob("zarr.json"):
        json.loads(file.read_text(), parse_constant=pytest.fail)
    xr.testing.assert_identical(daslice.load(tmp_path), given)


def test_a_dataset_that_is_being_replaced_is_read_whole(tmp_path):
    def keep_writing():
        for value in range(1, 13):
            write_dataset(store, DRAWS, draws(float(value), 5 + value // 2))

    store = Store(tmp_path)
    write_dataset(store, DRAWS, draws(0.0))
    writer = threading.Thread(target=keep_writing)
    writer.start()
    value = 0
    while value < 12:
        loaded = daslice.load(tmp_path)
        value = loaded.attrs["value"]
        xr.testing.assert_identical(loaded, draws(value, 5 + int(value) // 2))
    writer.join()


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL, 524])
def test_without_flock_a_lock_file_keeps_a_second_run_out(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, "no locks")

    monkeypatch.setattr("fcntl.flock", flock)
    with Store(tmp_path).locked():
        assert (tmp_path / ".lock.soft").exists()
        if code == errno.ENOLCK:  # the refusal takes a second
            with pytest.raises(daslice.DasliceError, match="already"), Store(tmp_path).locked():
                pass
    assert not list(tmp_path.iterdir())
