"""M="lu" and M="ilut": their forecast, their budget, and matrices on which a factorisation can go wrong."""

import signal
import sys
import threading
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from library.systems import (
    convection,
    general,
    indefinite,
    mesh,
    random_vector,
    residual,
    stokes,
    tridiagonal,
    with_a_border,
)
from mpi_support import run_python
from pbicgsafe import ILU, LU, Solver, solve
from pbicgsafe.errors import OverBudget, ZeroPivot
from pbicgsafe.preconditioners import ilu
from pbicgsafe.preconditioners.direct import analysis, superlu
from pbicgsafe.preconditioners.direct.symbolic import column_counts
from pbicgsafe.storage.pattern import Form, Pattern

BOTH = pytest.mark.parametrize("M", ["lu", "ilut"])


def fields(side):
    """Three fields, each of whose equations has its large entries in the columns of the next."""
    K, same = convection(side, 0.0), scipy.sparse.eye_array(side**2)
    return scipy.sparse.block_array(
        [[same, 90 * K, None], [-same, same, 5 * K], [3 * K - 2 * same, None, same]], format="csr"
    )


@pytest.mark.parametrize("seed", range(30))
def test_the_column_counts_are_those_of_the_elimination(seed):
    generator = np.random.default_rng(seed)
    n = generator.integers(1, 40)
    graph = generator.random((n, n)) < generator.uniform(0, 0.15)
    graph |= graph.T | np.eye(n, dtype=bool)

    def eliminated(order):
        filled = graph[order][:, order]
        for k in range(n):
            filled[k:, k:] |= np.outer(filled[k:, k], filled[k, k:])
        return np.tril(filled).sum(axis=0)

    order, counts = column_counts(scipy.sparse.csr_array(graph), given := generator.permutation(n))
    assert_array_equal(counts, eliminated(order))
    assert counts.sum() == eliminated(given).sum()


@pytest.mark.parametrize("dtype", [float, complex])
def test_lu_is_the_inverse_and_so_is_its_adjoint(dtype):
    A, b = general(dtype)[0][::-1], random_vector(144, 3, complex)
    assert_allclose(LU(A) @ b, np.linalg.solve(A.toarray(), b), rtol=1e-10)
    assert_allclose(LU(A).H @ b, np.linalg.solve(A.toarray().conj().T, b), rtol=1e-10)


def test_every_method_ends_at_once_with_it(method):
    result = solve(A := indefinite(), b := random_vector(1024), method, M="lu")
    assert residual(A, b, result.x) <= 1e-8 and result.iterations <= 2 and result.preconditioner == "lu"


@BOTH
@pytest.mark.parametrize(
    "make", [lambda: fields(100), lambda: stokes(60), lambda: with_a_border(mesh(60), 0)], ids=range(3)
)
def test_a_weak_diagonal_and_much_fill(M, make):
    result = solve(A := make(), b := random_vector(A.shape[0]), M=M, maxiter=12)
    assert residual(A, b, result.x) <= 1e-8 and result.permuted


def test_a_long_matrix_is_not_cut_into_blocks():
    """Each of its two fields has all its large entries in the other's columns."""
    line = tridiagonal(60_000)
    A = scipy.sparse.block_array([[1e-3 * line, line], [line, None]], format="csr")
    assert solve(A, random_vector(120_000), M="ilut", maxiter=5).converged


@BOTH
@pytest.mark.parametrize(
    "scales", [np.logspace(-10, 10, 100), 10 ** np.random.default_rng(0).uniform(-10, 10, 100)], ids=range(2)
)
def test_rows_or_columns_on_scales_far_apart(M, scales):
    A, D = convection(10, 0.3), scipy.sparse.diags_array(scales)
    assert_allclose(solve(D @ A, D @ A @ np.ones(100), M=M, maxiter=4).x, 1, rtol=1e-3)
    assert solve(A @ D, np.ones(100), M=M, maxiter=6).converged


@pytest.mark.parametrize("place", [0, 5000, 10_000])
def test_a_dense_row_comes_last_and_adds_no_fill(place):
    A = with_a_border(tridiagonal(10_000), place)
    with mock.patch.object(analysis, "_minimum_degree", wraps=analysis._minimum_degree) as ordering:
        assert LU(A).nnz < 2 * A.nnz and ILU(A, drop=1e-4).nnz < 2 * A.nnz
    assert all(np.diff(call.args[0].indptr).max() < 10 for call in ordering.call_args_list)


@pytest.mark.parametrize("block", [1, 2])
def test_ilu_does_not_read_a_dense_row_for_each_row_below_it(block):
    n = 600
    A = with_a_border(tridiagonal(n - 1), 0) + scipy.sparse.eye_array(n)
    made = ilu.factored(None, Pattern(A.indptr, A.indices, form=Form(block)), A.data, 0)
    assert made.factoring < 50 * A.nnz
    is_stored = (
        np.kron(abs(A.toarray()).reshape(-1, block, n // block, block).sum((1, 3)), np.ones((block, block)))
        > 0
    )
    product = np.linalg.inv(ILU(A.tobsr((block, block)).sorted_indices()) @ np.eye(n))
    assert_allclose(product[is_stored], A.toarray()[is_stored], atol=1e-12)


def test_the_forecast_is_exact_and_comes_before_the_factors():
    A = mesh(16, 3)
    needed = superlu._bytes(A, LU(A).nnz)
    assert LU(A, memory_budget=needed).nnz > 10 * A.nnz
    unfactored = mock.patch("scipy.sparse.linalg.splu", side_effect=AssertionError)
    with unfactored, pytest.raises(OverBudget, match=r"LU would need about .* MB .* budget is .* MB"):
        solve(A, np.ones(4096), M="lu", memory_budget=0.99 * needed)


def test_ilut_is_refused_if_the_budget_would_ruin_it():
    with pytest.raises(OverBudget, match="ILUT would need up to"):
        ILU(fields(40), drop=1e-4, memory_budget=8e6)


def test_an_update_keeps_the_ordering_and_a_refused_one_costs_nothing():
    solver, b = Solver(A := mesh(30), "lu", memory_budget=5e6), random_vector(900)
    with mock.patch.object(analysis, "_minimum_degree", side_effect=AssertionError):
        solver.update(A := A + scipy.sparse.eye_array(900))
    for refused, error in ((mesh(100), OverBudget), (0 * A, ZeroPivot)):
        with pytest.raises(error):
            solver.update(refused)
        assert_array_equal(solver.solve(b).x, solve(A, b, M="lu").x)


def test_ctrl_c_does_not_wait_for_a_long_factorisation(monkeypatch):
    released, finished = threading.Event(), threading.Event()

    def factor(*unused):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
        released.wait(10)
        finished.set()

    monkeypatch.setattr(superlu, "_factored", factor)
    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            LU(mesh(30, 3))
        assert not finished.is_set()
    finally:
        released.set()
        signal.signal(signal.SIGUSR1, before)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_the_peak_memory_is_within_the_budget_and_auto_outlives_a_lack_of_it():
    program = """
import re, resource, numpy as np, psutil, pbicgsafe
from pathlib import Path
from library.systems import indefinite, mesh
from pbicgsafe.errors import OverBudget

def peak(): return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
for M in ("amg", "lu", "auto"):
    pbicgsafe.solve(indefinite(), np.ones(1024), M=M, maxiter=200)
A, before, budget = mesh(300), peak(), 1e7
while True:
    try:
        solver = pbicgsafe.Solver(A, "lu", memory_budget=(budget := 1.5 * budget if budget < 1e8 else 1.1 * budget))
        break
    except OverBudget:
        pass
solver.update(2 * A)
assert budget / 3 < peak() - before < budget, (peak() - before, budget)

del solver
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 60 * 2**20, -1))
result = pbicgsafe.solve(indefinite(250), np.ones(62_500), M="auto", maxiter=400, threads=1, memory_budget=np.inf)
assert result.iterations == 400 or result.converged, result
"""
    finished = run_python(None, "-c", program)
    assert finished.returncode == 0, finished.stderr
