"""M="ilut", M="auto", and our preconditioners as objects."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator, bicg, gmres

from library.systems import (
    convection,
    general,
    indefinite,
    python_calls,
    random_vector,
    residual,
    tridiagonal,
)
from pbicgsafe import AMG, ILU, LU, Jacobi, Solver, solve
from pbicgsafe.errors import ZeroPivot
from pbicgsafe.io import read_matrix

KINDS = {"ilu": ILU, "ilut": lambda P: ILU(P, drop=1e-4), "jacobi": Jacobi, "amg": AMG, "lu": LU}


def scrambled(dtype=float):
    """With its rows in another order, and its rows and columns on scales far apart."""
    A, generator = general(dtype)[0], np.random.default_rng(0)
    rows, columns = (scipy.sparse.diags_array(10 ** generator.uniform(-4, 4, 144)) for _ in range(2))
    return scipy.sparse.csr_array(rows @ A[generator.permutation(144)] @ columns)


@pytest.mark.parametrize("dtype", [float, complex])
def test_with_nothing_dropped_it_is_the_inverse_and_so_is_its_adjoint(dtype):
    A, b = scrambled(dtype), random_vector(144, 3, complex)
    M = ILU(A, drop=0)
    assert_allclose(M @ b, np.linalg.solve(A.toarray(), b), rtol=1e-6)
    assert_allclose(M.H @ b, np.linalg.solve(A.toarray().conj().T, b), rtol=1e-6)


@pytest.mark.parametrize("dtype", [float, complex])
def test_ilut_matches_and_scales(dtype):
    A = scrambled(dtype)
    result = solve(A, A @ np.ones(144), M="ilut")
    assert (
        result.converged
        and result.iterations <= 3
        and (result.preconditioner, result.permuted) == ("ilut", True)
    )


@pytest.mark.parametrize("rows", [[[1, 0], [1, 0]], [[0, 0], [0, 0]]])
def test_a_singular_pattern_is_named(rows):
    with pytest.raises(ZeroPivot, match="ILUT failed: no order"):
        solve(rows, [1, 1], M="ilut")


def test_auto_is_ilu_where_that_works():
    A, b = general()
    chosen, named = (solve(A, b, M=M) for M in ("auto", "ilu"))
    assert chosen.preconditioner == "ilu" and chosen.matvecs == named.matvecs
    assert_array_equal(chosen.x, named.x)


def test_auto_moves_on_and_a_kept_solver_remembers(method):
    A, b = indefinite(), random_vector(1024)
    assert not solve(A, b, method, M="ilu", maxiter=100).converged
    solver = Solver(A, "auto", method, maxiter=300)
    first = solver.solve(b)
    assert first.converged and first.preconditioner == "lu" and first.restarts
    solver.update(A := 2 * A)
    for again in (copy.deepcopy(solver), solver):
        second = again.solve(b)
        assert second.iterations == solve(A, b, method, M="lu", maxiter=300).iterations
        assert residual(A, b, second.x) <= 1e-8


def test_auto_does_without_what_cannot_be_built():
    A, b = general()
    assert solve(aslinearoperator(A), b, M="auto").preconditioner == "none"
    singular = solve([[1, 0], [1, 0]], [1, 1], M="auto")
    assert singular.converged and singular.preconditioner == "jacobi"


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", KINDS)
def test_an_object_gives_the_bits_of_its_name_and_is_kept_while_a_changes(name, dtype):
    A, b = general(dtype)
    solver = Solver(A, M := KINDS[name](P := A.copy()))
    P.data[:] = 1
    assert_array_equal(solver.solve(b).x, solve(A, b, M=name).x)
    with mock.patch("pbicgsafe.preconditioners.own.build", side_effect=AssertionError):
        solver.update(other := A + scipy.sparse.diags_array(np.linspace(0, 9, 144)))
        kept = solver.solve(b)
    plain = solve(other, b, M=aslinearoperator(M @ np.eye(144)))
    assert kept.preconditioner == name and plain.preconditioner == "other"
    assert_allclose(kept.residuals[:3], plain.residuals[:3], rtol=1e-6)
    assert_array_equal(pickle.loads(pickle.dumps(solver)).solve(b).x, kept.x)


@pytest.mark.parametrize("name", KINDS)
def test_our_solvers_apply_it_without_python(name):
    A, b = indefinite(), random_vector(1024)
    M = KINDS[name](convection(32))
    short, long = (Solver(A, M, maxiter=count, product="csr") for count in (5, 50))
    assert long.solve(b).iterations == 50 and short.solve(b).iterations == 5
    assert python_calls(lambda: long.solve(b)) < python_calls(lambda: short.solve(b)) + 90


@pytest.mark.parametrize("name", KINDS)
def test_anyones_solver_and_any_thread_can_use_it(name):
    A, b = general()
    M = KINDS[name](A)
    for peer in (gmres, bicg):
        assert residual(A, b, peer(A, b, M=M, rtol=1e-9)[0]) < 1e-8
    with ThreadPoolExecutor(4) as pool:
        assert_allclose(
            list(pool.map(M.matvec, np.outer(np.arange(200.0), b))),
            np.outer(np.arange(200), M @ b),
            rtol=1e-9,
        )
    with pytest.raises(ValueError, match="M has shape"):
        solve(convection(5), np.ones(25), M=M)


def test_a_missing_diagonal_is_added_before_any_row_is_moved():
    K, line = convection(10, 0.1), tridiagonal(100, 0.0, 1.0, -1.0)
    A = scipy.sparse.block_array([[K, line[::2].T], [line[::2], None]], format="csr")
    A.eliminate_zeros()
    entries, places = A.tocoo(), np.arange(150)
    stored = scipy.sparse.csr_array(
        (np.r_[entries.data, 0 * places], (np.r_[entries.row, places], np.r_[entries.col, places]))
    )
    solver, b = Solver(2 * A, "ilu"), random_vector(150)
    solver.update(A)
    result = solver.solve(b)
    assert result.converged and not result.permuted
    assert_array_equal(result.residuals, solve(stored, b, M="ilu").residuals)


@pytest.mark.parametrize("ε", [0, 1e-16, 1e-30, -1e-300])
def test_a_pivot_of_the_size_of_rounding_counts_as_zero(ε):
    assert solve([[ε, 1, 1], [1, 1, 0], [1, 0, 2]], [1, 2, 3], M="ilu").converged
    A = convection(20, 0.3)
    A[0, 0] = ε
    assert solve(A, random_vector(400), M="jacobi").converged


@pytest.mark.parametrize("M", ["ilu", "jacobi"])
def test_a_row_or_a_column_that_is_merely_small_keeps_its_pivot(M):
    A, b = general()
    scale = scipy.sparse.diags_array(np.where(np.arange(144) == 7, 1e-30, 1))
    for scaled in (scale @ A, A @ scale):
        made = KINDS[M](scaled)
        assert abs(made @ np.eye(144)).max() > 1e28 and not solve(scaled, b, M=M, maxiter=1).permuted


def test_auto_solves_what_defeats_ilu(real_matrix):
    A = scipy.sparse.csr_array(read_matrix(real_matrix("cavity14.tar.gz")))
    assert solve(A, A @ np.ones(A.shape[0]), M="auto", maxiter=500).converged
