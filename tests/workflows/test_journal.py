"""Damage to the journal costs the records that it touches, and no others."""

import json

import numpy as np
import pytest

import daslice
from daslice.workflows.inference.journal import FINE, Call, Journal, read_records

RESIDUALS = [None, np.zeros(3), None, np.arange(5.0)]


def written(path):
    ends = []
    with Journal(path, 2) as journal:
        for k, residuals in enumerate(RESIDUALS):
            journal.append(np.array([k, 0.0]), Call(FINE, -k, 0.0, residuals))
            ends.append(path.stat().st_size)
    return path.read_bytes(), ends


def test_any_flipped_bit_loses_its_record_alone(tmp_path):
    content, ends = written(path := tmp_path / "journal")
    for bit in range(8 * len(content)):
        flipped = bytearray(content)
        flipped[bit // 8] ^= 1 << bit % 8
        path.write_bytes(flipped)
        hit, records = np.searchsorted(ends, bit // 8, side="right"), read_records(path, 2)
        assert records.rows[:, 0].tolist() == [k for k in range(4) if k != hit]
        assert records.damaged == 1 or records.end == ends[-2]


@pytest.mark.parametrize("torn", [1, 40, 85])
def test_a_damaged_and_torn_journal_grows_without_rewriting(tmp_path, torn):
    content, ends = written(path := tmp_path / "journal")
    path.write_bytes(damaged := b"\xff" + content[1:-torn])
    with Journal(path, 2) as journal:
        assert path.read_bytes() == damaged
        np.testing.assert_array_equal(journal.stored.places[0].numbers(), RESIDUALS[1])
        journal.append(np.array([9.0, 0.0]), Call(FINE, 0.0, 0.0))
    assert path.read_bytes().startswith(damaged[: ends[2]])
    assert read_records(path, 2).rows[:, 0].tolist() == [1, 2, 9]


def test_load_gives_the_phase_and_leaves_a_write_in_progress_alone(tmp_path):
    content, _ = written(path := tmp_path / "evaluations.bin")
    path.write_bytes(content[:-5])
    manifest = {"format_version": 1, "parameters": ["a", "b"], "phase": "search"}
    (tmp_path / "inference.json").write_text(json.dumps(manifest))
    with pytest.raises(daslice.DasliceError, match=r"no draws yet.* 3 calls.*search"):
        daslice.load(tmp_path)
    assert path.read_bytes() == content[:-5]
    assert len(list(tmp_path.iterdir())) == 2
