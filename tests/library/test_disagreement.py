"""One rank has a monitor, a mistake or a lack that the others have not. tests/sequences injects errors as well."""

import sys

import pytest
import scipy.io

from library.on_ranks import checks_of, outcome
from library.systems import convection
from mpi_support import run, run_python

pytestmark = pytest.mark.ranks
PROGRAM = "disagreement_checks.py"
MAIN = "import sys, pbicgsafe.cli; sys.exit(pbicgsafe.cli.main())"


@pytest.mark.parametrize("check", checks_of(PROGRAM))
def test_on_three_ranks(check):
    """The second has no rows."""
    outcome(PROGRAM, 3, check)


LEAVES_AN_OBJECT = """
import gc
import pbicgsafe
from library.programs.distributed import IS_LAST, to_mat
from library.systems import convection
from sequences.faults import expire_after, refused

def main():
    mat = to_mat(convection())
    vector = mat.createVecLeft()
    refused(lambda: pbicgsafe.ILU(mat, drop=-1 if IS_LAST else 0.1), ValueError, "drop")
    if not IS_LAST:
        vector.destroy()

main()
gc.collect()
expire_after(10)
"""


def test_the_ranks_exit_though_an_error_has_left_an_object_on_one():
    """So it is when a rank fails between making a temporary vector and destroying it."""
    finished = run_python(2, "-c", LEAVES_AN_OBJECT)
    assert finished.returncode == 0, finished.stderr


def test_only_the_first_rank_shows_progress(tmp_path):
    scipy.io.mmwrite(path := tmp_path / "A.mtx", convection())
    command = sys.executable, "-c", MAIN, "solve", path, "--pc", "own-ilu", "--progress"
    finished = run(2, *command, timeout=200)
    assert finished.returncode == 0 and "converged" in finished.stdout.lower(), finished.stderr
