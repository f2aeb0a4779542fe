"""`pbicgsafe solve` on PETSc, under the real mpiexec."""

import json
import shutil
import sys
import time

import numpy as np
import psutil
import pytest
import scipy.io
import scipy.sparse

from library.systems import convection, coupled, general, residual
from mpi_support import environment, is_open_mpi, launcher, run
from pbicgsafe_bench.stack.launching import search_path
from terminal_support import Terminal, finish, run_on_terminal

SOLVE = (shutil.which("pbicgsafe", path=search_path()), "solve")
A, B = general()


@pytest.mark.parametrize("pc", ["ilu", "own-ilu"])
def test_two_ranks_give_one_answer(pc):
    finished = run(2, *SOLVE, "a.mtx", "--rhs", "b.npy", "--pc", pc, "--output", "x.npy", "--json")
    assert (finished.returncode, finished.stderr) == (0, "")
    fields = json.loads(finished.stdout)
    assert (fields["converged"], fields["ranks"], fields["n"], fields["nnz"]) == (True, 2, 144, A.nnz)
    assert fields["iterations"] < 12
    assert fields["true_residual"] == pytest.approx(residual(A, B, np.load("x.npy")), rel=1e-4, abs=0)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_block_size(ranks):
    """49 cells do not share out evenly, and no entry of the diagonal could be a pivot."""
    scipy.io.mmwrite("cells.mtx", coupled(3).tocsr())
    for pc in ("own-ilu", "block-jacobi"):
        finished = run(ranks, *SOLVE, "cells.mtx", "--block-size", "3", "--pc", pc, "--json")
        assert (finished.returncode, finished.stderr) == (0, "")
        fields = json.loads(finished.stdout)
        assert (fields["product"], fields["block_size"], fields["permuted"]) == ("blocks", 3, False)
    for option, cause in (
        ("--block-size=2", "147 rows do not divide"),
        ("--pc=own-block-jacobi", "--block-size"),
    ):
        finished = run(ranks, *SOLVE, "cells.mtx", option)
        assert finished.returncode == 2 and finished.stderr.count(cause) == 1


def test_more_ranks_than_rows_and_no_convergence():
    scipy.io.mmwrite("a.mtx", np.array([[0.0, 1], [-1, 0]]))
    finished = run(3, *SOLVE, "a.mtx", "--no-safeguards", "--output", "x.txt")
    assert (finished.returncode, finished.stderr) == (1, "")
    assert finished.stdout.count("did not converge (breakdown_alpha)") == 1 and "3 ranks" in finished.stdout
    assert np.loadtxt("x.txt").tolist() == [0, 0]


def test_a_petsc_preconditioner_and_its_options_with_no_launcher():
    launcher(1)  # skips without PETSc
    env = {"PETSC_OPTIONS": "-sub_pc_type lu"}
    finished = run(None, *SOLVE, "a.mtx", "--pc", "asm", "--product", "petsc", "--json", env=env)
    fields = json.loads(finished.stdout)
    assert (finished.returncode, fields["iterations"], fields["product"], fields["ranks"]) == (
        0,
        1,
        "petsc",
        1,
    )


def test_preconditioners_that_a_name_alone_cannot_give():
    """Some builds, such as conda-forge's, have a sparse QR. They are asked for a package that they lack."""
    program = """
from petsc4py import PETSc
from pbicgsafe.cli import main
qr = PETSc.PC().create()
qr.setType("qr")
qr.setOperators(PETSc.Mat().createAIJ((1, 1), csr=([0, 1], [0], [1])))
try:
    qr.setUp()
    PETSc.Options()["pc_factor_mat_solver_type"] = "absent"
except PETSc.Error:
    pass
print([main(["solve", "a.mtx", "--pc", pc]) for pc in ("shell", "mpi", "composite", "fieldsplit", "qr")])
"""
    finished = run(1, sys.executable, "-c", program)
    assert finished.stdout == "[2, 2, 2, 2, 2]\n"
    assert [line.split()[0] for line in finished.stderr.splitlines()] == ["pbicgsafe:"] * 5


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a.mtx --rtol x", "--rtol: must be"),
        ("a.mtx extra", "unrecognized arguments"),
        ("a.mtx --pc jacoby", "--pc jacoby: Unable to find"),
        ("complex.mtx", "the matrix is complex"),
        ("hollow.mtx --pc bjacobi", "missing diagonal"),
    ],
)
def test_bad_input_is_one_line_on_one_rank(line, message):
    scipy.io.mmwrite("complex.mtx", 1j * A)
    scipy.io.mmwrite("hollow.mtx", scipy.sparse.coo_array(np.diag([1.0, 1, 1, 0]) + np.eye(4, k=-1)))
    finished = run(2, *SOLVE, *line.split(), "--json")
    assert (finished.returncode, finished.stdout) == (2, "")
    (said,) = (line for line in finished.stderr.splitlines() if "pbicgsafe" in line)
    assert message in said and "Traceback" not in finished.stderr


def test_an_exception_on_one_rank_ends_all():
    program = """
import sys
from pbicgsafe.control.solve import Solve
from pbicgsafe.cli import main
from pbicgsafe.launcher import launched_rank
if launched_rank():
    Solve._cycle = lambda self: 1 / 0
sys.exit(main(["solve", "a.mtx"]))
"""
    finished = run(2, sys.executable, "-c", program)
    assert finished.returncode not in (0, 1, 2) and finished.stdout == ""
    assert finished.stderr.count("Traceback") == finished.stderr.count("ZeroDivisionError") == 1


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(("ranks", "columns"), [(None, 0), (1, 80), (2, 50)])
def test_the_bar_shows_and_is_cleared_whatever_the_terminals_width(ranks, columns):
    terminal = run_on_terminal(
        *launcher(ranks), *SOLVE, "a.mtx", "--json", columns=columns, env=environment()
    )
    assert "%|" in terminal.written and json.loads(terminal.screen)["converged"]


@pytest.mark.parametrize("ranks", [None, 2])
def test_the_bar_shows_on_a_terminal_and_ctrl_c_ends_every_rank(ranks, folder):
    scipy.sparse.save_npz("hard.npz", convection(300, wind=0) - 2.1 * scipy.sparse.eye_array(300**2))
    endless = ("hard.npz", "--method", "bicgstab", "--rtol", "0", "--maxiter", "1e9", "--output", "x.npy")
    with Terminal() as terminal:
        process = terminal.start(*launcher(ranks), *SOLVE, *endless, env=environment())
        deadline = time.monotonic() + 120
        while (
            terminal.written.count("residual") < 2 and process.poll() is None and time.monotonic() < deadline
        ):
            time.sleep(0.02)
        family = psutil.Process(process.pid).children(recursive=True)
        terminal.type("\x03")
        status = finish(process, terminal, timeout=60)
    assert status == (1 if ranks and is_open_mpi() else 130), terminal.screen  # its mpiexec sets the status
    assert terminal.written.count("residual") >= 2 and "Traceback" not in terminal.written
    deadline = time.monotonic() + 30
    while any(map(is_alive, family)):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    assert len(family) >= (ranks or 0) and not (folder / "x.npy").exists()
