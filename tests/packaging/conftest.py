import pytest


@pytest.fixture
def programs(tmp_path, monkeypatch):
    """Makes shell scripts, in a folder that is all of PATH."""
    for name in ("MPICC", "PETSC_DIR", "PETSC_ARCH", "PETSC_CONFIGURE_OPTIONS", "MKLROOT"):
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))

    def make(name, script=""):
        path = tmp_path / "bin" / name
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)
        return str(path)

    return make
