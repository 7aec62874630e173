import pytest


@pytest.fixture(autouse=True)
def _in_chunks(request, monkeypatch):
    if request.node.get_closest_marker("in_chunks"):
        monkeypatch.setattr("hippo_torch._mixer.numba.prefers_chunks", lambda call: True)
