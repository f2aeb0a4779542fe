"""`pbicgsafe solve` with many right-hand sides, and with the transposed matrix."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from library.systems import general, residual
from mpi_support import run
from pbicgsafe import solve
from pbicgsafe.control import columns
from pbicgsafe.io import read_columns

A = general()[0]
N = A.shape[0]
B = np.random.default_rng(1).standard_normal((N, 3))


@pytest.mark.parametrize("name", ["x.mtx", "x.npy", "x.txt"])
@pytest.mark.parametrize("b", [B[:, :2], B + 1j * B[::-1]], ids=["real", "complex"])
def test_the_solutions_keep_every_digit_and_can_be_read_again(record, name, b):
    np.save("b.npy", b)
    fields, result = record(f"a.mtx --rhs b.npy --output {name}"), solve(A, b)
    assert_array_equal(read_columns(name, N, may_be_complex=False), result.x)
    for found, column in zip(fields["columns"], result.columns, strict=True):
        assert (found["iterations"], found["true_residual"]) == (column.iterations, column.true_residual)
    assert fields.keys() == record("a.mtx").keys() | {"columns"}


def test_a_column_that_fails_costs_no_other(command, record):
    b = np.c_[B[:, 0], np.full(N, np.nan), np.zeros(N), B[:, 1]]
    np.save("b.npy", b)
    status, output, errors = command("a.mtx --rhs b.npy --output x.npy")
    assert (status, errors) == (1, "")
    assert "b = b.npy, 4 right-hand sides\n" in output and "did not converge for 1 of 4 columns" in output
    outcomes = re.findall(r"^ +\d +\d+ +\S+  (.*)", output, re.MULTILINE)
    assert outcomes == ["converged", "non_finite (b is not finite)", "converged (b is zero)", "converged"]
    assert all(residual(A, b[:, j], np.load("x.npy")[:, j]) <= 1e-8 for j in (0, 3))
    assert record("a.mtx --rhs b.npy")["columns"][1]["true_residual"] is None


def test_of_a_files_own_it_takes_the_first_and_says_how_to_have_all(command, record):
    scipy.io.savemat("work.mat", {"A": A, "b": scipy.sparse.csc_array(B)})
    status, _, errors = command("work.mat --rhs own --output x.npy")
    assert status == 0 and re.fullmatch("pbicgsafe: b in work.mat has several .*--all-columns.*\n", errors)
    assert_array_equal(np.load("x.npy"), solve(A, B[:, 0]).x)
    assert len(record("work.mat --all-columns --output x.npy")["columns"]) == 3
    assert_allclose(A @ np.load("x.npy"), B, atol=1e-6)


def test_two_bare_columns_are_doubtful_only_for_a_complex_matrix(command, record):
    np.savetxt("b.txt", B[:, :2])
    assert len(record("a.mtx --rhs b.txt")["columns"]) == 2
    scipy.io.mmwrite("a.mtx", general(complex)[0])
    status, _, errors = command("a.mtx --rhs b.txt")
    assert status == 2 and "could be one complex vector" in errors


def test_solutions_that_could_not_be_held(command, monkeypatch):
    monkeypatch.setattr("pbicgsafe.cli.solve_files.total_memory", lambda: 10**6)
    scipy.io.mmwrite("b.mtx", scipy.sparse.eye_array(N, 1000))
    status, _, errors = command("a.mtx --rhs b.mtx")
    assert status == 2 and "not enough memory for the solutions of its 1,000 columns" in errors


@pytest.mark.parametrize("pc", ["none", "jacobi", "ilu", "own-lu"])
@pytest.mark.parametrize("trans", ["T", "H"])
def test_the_transposed_matrix(record, trans, pc):
    scipy.io.mmwrite("a.mtx", matrix := general(complex)[0])
    fields = record(f"a.mtx --trans {trans.lower()} --pc {pc} --output x.npy")
    assert fields["trans"] == trans and ("lu" not in pc or fields["iterations"] <= 3)
    assert_allclose(np.load("x.npy"), 1, atol=1e-5)
    np.save("b.npy", B)
    record(f"a.mtx --trans {trans} --pc {pc} --rhs b.npy --output x.npy")
    assert_allclose((matrix if trans == "T" else matrix.conj()).T @ np.load("x.npy"), B, atol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("count", "legend"),
    [(3, ["column 1", "column 3 (non_finite)"]), (9, ["8 converged", "1 did not converge"])],
)
def test_the_plot_names_few_columns_and_counts_many(record, count, legend):
    np.save("b.npy", np.c_[np.eye(N, count - 1), np.full(N, np.nan)])
    record("a.mtx --rhs b.npy --plot h.svg")
    picture = Path("h.svg").read_text(encoding="utf-8")
    assert [picture.count(f"<!-- {entry} -->") for entry in legend] == [1, 1]


def test_the_bar_counts_columns_and_lets_them_share_the_cores(command, monkeypatch):
    shared, follow = [], columns._follow
    monkeypatch.setattr(columns, "_follow", lambda *given: shared.append(True) or follow(*given))
    np.save("b.npy", B)
    assert "1 of 3 columns done" in command("a.mtx --rhs b.npy --progress")[2]
    assert shared


def test_on_two_ranks():
    np.save("b.npy", np.c_[B[:, 0], np.full(N, np.nan), B[:, 2]])
    scipy.io.mmwrite("b.mtx", scipy.sparse.coo_array(B))
    program = """
from pbicgsafe.cli import main
from pbicgsafe.frontends import petsc_parallel
from pbicgsafe.launcher import launched_rank
petsc_parallel.SOLVERS = ()
lines = [
    "--rhs b.npy --pc own-ilu --output x.npy --json",
    "--rhs b.mtx --pc amg --trans T --output y.npy --json --progress",
    "--pc own-lu",
    "--pc sor --trans T",
    "--pc amg --memory-budget 100",
]
statuses = [main(["solve", "a.mtx", *line.split()]) for line in lines]
assert launched_rank() or statuses == [1, 0, 2, 2, 2], statuses
"""
    finished = run(2, sys.executable, "-c", program)
    assert finished.returncode == 0, finished.stderr
    first, second = map(json.loads, finished.stdout.splitlines())
    assert [each["reason"] for each in first["columns"]] == ["converged", "non_finite", "converged"]
    assert (second["ranks"], second["n"], second["preconditioner"]) == (2, N, "amg")
    assert_allclose(A @ np.load("x.npy")[:, ::2], B[:, ::2], atol=1e-6)
    assert_allclose(A.T @ np.load("y.npy"), B, atol=1e-6)
    assert "column 1 of 3, iteration 0" in finished.stderr
    no_solver, no_transpose, over_budget = re.findall("pbicgsafe: .*", finished.stderr)
    assert no_transpose.startswith("pbicgsafe: --trans T: ")
    assert "parallel direct solver" in no_solver and "the budget is 100 bytes" in over_budget
