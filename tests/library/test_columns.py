"""A matrix of right-hand sides. The checks on PETSc are in programs/large_checks.py."""

import pickle
import threading
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from scipy.sparse.linalg import LinearOperator

from library.on_ranks import checks_of, outcome
from library.systems import general, mesh, neumann, random_vector, residual
from pbicgsafe import Solver, pbicgsafe, solve
from pbicgsafe.control.solve import Solve

PROGRAM = "large_checks.py"


def columns(n, count, dtype=float):
    return random_vector(n * count, 5, dtype).reshape(n, count)


def threads_at_work(monkeypatch, then=lambda: None):
    """The first solve on a thread of the pool and the second on the caller's wait for each other."""
    seen, run, both = [], Solve.run, threading.Barrier(2)

    def noting(self):
        seen.append(own := threading.current_thread())
        if seen.count(own) == 1 + (own is threading.main_thread()):
            both.wait(20)
            then()
        return run(self)

    monkeypatch.setattr(Solve, "run", noting)
    return seen


@pytest.mark.parametrize("trans", "NTH")
@pytest.mark.parametrize(("of_A", "of_B"), [(float, float), (float, complex), (complex, float)])
def test_each_column_has_the_bits_of_a_solve_of_its_own(trans, of_A, of_B):
    A, B = general(of_A)[0], columns(144, 4, of_B)
    result = solve(A, B, M="ilu", x0=(guesses := 0.1 * B[::-1]), trans=trans)
    assert result.converged and result.x.shape == B.shape and len(result.columns) == 4
    for number, each in enumerate(result.columns):
        alone = Solver(A, "ilu").solve(B[:, number], guesses[:, number], trans)
        assert_array_equal([result.x[:, number], each.x], [alone.x] * 2)
        assert_array_equal(each.residuals, alone.residuals)
    assert result.iterations == max(each.iterations for each in result.columns) == len(result.residuals) - 1
    assert result.matvecs == sum(each.matvecs for each in result.columns)
    assert result.true_residual == max(each.true_residual for each in result.columns)
    assert_array_equal(pickle.loads(pickle.dumps(result)).columns[3].x, result.x[:, 3])


@pytest.mark.parametrize(
    "form", [scipy.sparse.csr_matrix, scipy.sparse.coo_array, np.asfortranarray, np.ndarray.tolist]
)
def test_any_form_of_matrix(form, method):
    A, B = general()[0], np.eye(144, 3, dtype=int) * [1, 0, 2]
    result = solve(A, form(B), method, M="jacobi")
    assert result.converged and not result.x[:, 1].any()
    assert_array_equal(result.x, solve(A, B.astype(float), method, M="jacobi").x)


def test_one_column_is_a_vector_and_no_column_is_no_work():
    A, b = general()
    one, none = solve(A, b[:, None]), solve(A, np.empty((144, 0)))
    assert one.x.shape == (144,) and len(one.columns) == 1 and one.columns[0] is one
    assert none.converged and none.x.shape == (144, 0) and none.columns == ()
    with pytest.raises(ValueError, match="one right-hand side"):
        pbicgsafe(A, columns(144, 2))


@pytest.mark.parametrize("M", ["ilu", "auto"])
@pytest.mark.parametrize("place", [0, 2])
def test_a_column_that_fails_costs_no_other(M, place):
    """The matrix is singular, and a column of ones is not in its range."""
    A = neumann(20)
    B = A @ columns(400, 5)
    expected = solve(A, B, M=M, maxiter=500)
    B[:, place], B[7, 3] = 1, np.nan
    result = solve(A, B, M=M, maxiter=500)
    assert [each.converged for each in result.columns] == [number not in (place, 3) for number in range(5)]
    assert result.reason == result.columns[place].reason and result.columns[3].reason == "non_finite"
    assert np.isfinite(result.x).all()
    for number in (1, 4):
        assert_array_equal(result.x[:, number], expected.x[:, number])


@pytest.mark.parametrize("M", ["ilu", "amg", "auto"])
def test_the_columns_share_the_cores_and_no_result_depends_on_that(M, monkeypatch):
    A, B = mesh(110), columns(110**2, 7)
    alone = solve(A, B, M=M, threads=1, trans="T")
    seen = threads_at_work(monkeypatch)
    shared = solve(A, B, M=M, threads=2, trans="T")
    assert shared.converged and len(set(seen)) == 2
    assert_array_equal(shared.x, alone.x)


def test_a_hard_column_after_an_easy_one_changes_the_choice_for_the_rest():
    A = mesh(200, wind=0.003)
    B = columns(40_000, 6) + 1
    B[:, 0] *= 2e-9
    results = [solve(A, B, M="auto", atol=5e-7, threads=threads) for threads in (1, 3)]
    first, *others = (each.preconditioner for each in results[0].columns)
    assert results[0].converged and results[0].columns[0].iterations and first == "ilu" not in others
    assert_array_equal(*(each.x for each in results))


def test_an_error_on_one_thread_ends_them_all_and_the_solver_goes_on(monkeypatch):
    def interrupt():
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt

    solver, B, before = Solver(mesh(110), "ilu", threads=2), columns(110**2, 200), threading.active_count()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        seen = threads_at_work(patch, interrupt)
        solver.solve(B)
    assert len(seen) < 100 and threading.active_count() == before
    assert solver.solve(B[:, :3]).converged


def test_the_callers_code_is_called_on_the_callers_thread_only():
    A, seen = mesh(110), set()
    note = mock.Mock(side_effect=lambda *given: seen.add(threading.current_thread()) or given[0])
    for hook in ({"monitor": note}, {"M": LinearOperator(A.shape, note, dtype=float)}):
        assert solve(A, columns(110**2, 4), rtol=1e-2, threads=2, **hook).converged
    assert seen == {threading.current_thread()}


def test_a_matrix_that_was_changed_in_place_is_solved_as_it_is_now():
    """The first column does not reach the part that has changed."""
    solver = Solver(A := scipy.sparse.csr_array(scipy.sparse.block_diag([general()[0]] * 2)), "lu")
    A.data[A.nnz // 2 :] *= -3
    (B := columns(288, 3))[144:, 0] = 0
    result = solver.solve(B)
    assert result.converged and all(residual(A, b, x) <= 1e-8 for b, x in zip(B.T, result.x.T, strict=True))


@pytest.mark.ranks
@pytest.mark.parametrize("check", checks_of(PROGRAM))
@pytest.mark.parametrize("ranks", [1, 3])
def test_on_petsc(ranks, check):
    outcome(PROGRAM, ranks, check)
