import os
from pathlib import Path

import pytest

LONGEST_FIRST = (
    "workflow/",
    "sequences/",
    *(
        f"library/test_{name}.py"
        for name in ("ksp", "petsc", "blocks", "preconditioners", "clients", "progress")
    ),
    "cli/test_solve_ranks.py",
    "harness/",
    "cli/",
    "documentation/",
    "clients/",
    *(f"library/test_{name}.py" for name in ("cache", "processes", "adjoints", "short_solves")),
)
"""Files run in this order, and then the rest, so that no worker is left alone with a long one at the end."""


def pytest_collection_modifyitems(items):
    def place(item):
        name = item.nodeid.removeprefix("tests/")
        return next(
            (at for at, start in enumerate(LONGEST_FIRST) if name.startswith(start)), len(LONGEST_FIRST)
        )

    items.sort(key=place)


def pytest_configure(config):
    config.option.loadscopereorder = False  # or xdist would start with the files that have the most tests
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
