import pytest

from daslice.kernels.inference import answer, policy


@pytest.fixture
def no_second_thoughts(monkeypatch):
    """The chains go on with their surrogate, however poor, and do not warn of it."""
    monkeypatch.setattr(policy, "_may_learn_again", lambda *_: False)
    monkeypatch.setattr(answer, "chains_warnings", lambda _: [])
