import pytest

import daslice
from studies import write_study


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path / "mon modèle")


@pytest.fixture
def run(study, tmp_path, client, monkeypatch):
    """Run the small study on the shared cluster, without figures, and return its folder."""
    monkeypatch.setattr("daslice._publish.draw_all", lambda cube, details: {})

    def run_into(out="out", **keys):
        daslice.run(study, tmp_path / out, **{"client": client, "progress": False} | keys)
        return tmp_path / out / "study"

    return run_into
