import pytest


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "a.tar.gz").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "a.tar.gz"

    return save
