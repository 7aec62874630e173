import pytest

from hippo_torch._cli import recordings


@pytest.fixture
def read(tmp_path):
    def read(content, **choices):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return recordings.read(tmp_path / "table", recordings.Choices(**choices))

    return read
