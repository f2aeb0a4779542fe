import os
from pathlib import Path

import pytest


def pytest_configure(config):
    config.addinivalue_line("markers", "ranks: a test of the library that uses PETSc or mpiexec")


@pytest.fixture(scope="session")
def real_matrix():
    """Finds a file of the collection by name, or skips the test."""

    def find(name):
        folders = [
            folder for folder in os.environ.get("PBICGSAFE_MATRIX_PATH", "").split(os.pathsep) if folder
        ]
        for folder in folders:
            if Path(folder, name).exists():
                return Path(folder, name).resolve()
        return pytest.skip(f"{name} is not in a folder of PBICGSAFE_MATRIX_PATH")

    return find
