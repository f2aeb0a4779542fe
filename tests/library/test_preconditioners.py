"""M="jacobi" and M="ilu" through the public interface. The checks on PETSc are in programs/preconditioner_checks.py."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

from library.on_ranks import checks_of, outcome
from library.systems import general, random_vector, residual, tridiagonal
from pbicgsafe import Solver, pbicgsafe, solve
from pbicgsafe.instruments import Instruments
from pbicgsafe.methods.space import Space

BOTH = pytest.mark.parametrize("M", ["jacobi", "ilu"])
PROGRAM = "preconditioner_checks.py"


def uneven(dtype=float):
    """Its columns differ in scale, so that it needs a preconditioner."""
    A, b = general(dtype)
    return scipy.sparse.csr_array(
        A @ scipy.sparse.diags_array(10 ** random_vector(len(b), 4))
    ).sorted_indices(), b


A, B = uneven()


@BOTH
@pytest.mark.parametrize("types", [(float, float), (complex, complex), (float, complex), (complex, float)])
def test_every_method_solves_with_it(method, M, types):
    matrix, b = uneven(types[0])[0], uneven(types[1])[1]
    result = solve(matrix, b, method, M=M, maxiter=60)
    assert result.converged and residual(matrix, b, result.x) <= 1e-8
    assert not solve(matrix, b, method, maxiter=60).converged


@pytest.mark.parametrize("x0", [None, B, "Mb"], ids=["zero", "guess", "Mb"])
@pytest.mark.parametrize("dense", [False, True])
def test_jacobi_has_the_iterates_of_the_diagonal_matrix(method, x0, dense):
    def iterates(M):
        seen = []
        solve(A.toarray() if dense else A, B, method, x0, maxiter=5, M=M, callback=seen.append)
        return seen

    assert_allclose(iterates("jacobi"), iterates(scipy.sparse.diags_array(1 / A.diagonal())), rtol=1e-7)


def test_jacobi_adds_nothing_to_an_iteration():
    spaces = []
    instruments = Instruments(make_space=lambda *arguments: spaces.append(Space(*arguments)) or spaces[0])
    assert Solver(A, "jacobi", instruments=instruments).solve(B).converged
    assert spaces[0].M is None and spaces[0].operator.name == "csr"


def test_jacobi_takes_a_zero_for_one_and_names_an_entry_too_small():
    assert_allclose(solve(scipy.sparse.csr_array([[0, 2.0], [4, 8]]), [2, 12], M="jacobi").x, 1)
    assert_allclose(solve(scipy.sparse.csr_array([[1, 2.0], [4, 1e-320]]), [3, 4], M="jacobi").x, 1)
    with pytest.raises(ValueError, match=r"row 1 .*too small"):
        solve(scipy.sparse.csr_array([[1, 2.0], [0, 1e-320]]), [1, 1], M="jacobi")


def test_the_ilu_of_a_tridiagonal_matrix_is_exact():
    result = solve(tridiagonal(), np.ones(50), M="ILU", rtol=1e-14)
    assert (result.converged, result.iterations) == (True, 1)
    assert pbicgsafe(tridiagonal(), np.ones(50), M="ilu", maxiter=1)[1] == 0


def split_and_shuffled(matrix):
    """Each entry as two halves, in no order within its row."""
    rows = np.repeat(matrix.tocoo().row, 2)
    order = np.lexsort((random_vector(len(rows)), rows))
    arrays = np.repeat(matrix.data / 2, 2)[order], np.repeat(matrix.indices, 2)[order], 2 * matrix.indptr
    return scipy.sparse.csr_array(arrays, shape=matrix.shape)


def wide_indices(matrix):
    wide = matrix.copy()
    wide.indptr, wide.indices = wide.indptr.astype(np.int64), wide.indices.astype(np.int64)
    return wide


@BOTH
@pytest.mark.parametrize(
    "form",
    [
        scipy.sparse.csc_matrix,
        scipy.sparse.coo_array,
        scipy.sparse.csr_array.toarray,
        split_and_shuffled,
        wide_indices,
    ],
)
@pytest.mark.parametrize("product", ["auto", "csr"])
def test_any_form_of_the_matrix_gives_the_same_preconditioner_and_is_left_alone(M, form, product):
    matrix = form(A)
    before = {
        name: part.copy() for name, part in getattr(matrix, "__dict__", {}).items() if hasattr(part, "dtype")
    }
    assert_allclose(
        solve(matrix, B, M=M, maxiter=4, product=product).residuals,
        solve(A, B, M=M, maxiter=4).residuals,
        1e-8,
    )
    for name, part in before.items():
        assert_array_equal(getattr(matrix, name), part)


@BOTH
@pytest.mark.parametrize("scale", [2.0**-900, 2.0**900])
def test_the_scale_of_the_matrix_changes_no_digit(method, M, scale):
    assert_array_equal(solve(scale * A, B, method, M=M).x * scale, solve(A, B, method, M=M).x)


@BOTH
def test_an_operator_is_refused(M):
    with pytest.raises(ValueError, match="needs the entries of A"):
        solve(aslinearoperator(A), B, M=M)


@BOTH
def test_an_update_is_as_a_new_solver(M, pipeline):
    solver, shifted = Solver(A, M, pipeline=pipeline), A + scipy.sparse.eye_array(len(B))
    others = (
        shifted,
        A + 0.01 * A @ tridiagonal(len(B)),
        1j * A,
        split_and_shuffled(shifted),
        shifted.toarray(),
    )
    for matrix in (A, *others, A, shifted):
        solver.update(matrix)
        assert_array_equal(solver.solve(B).x, solve(matrix, B, M=M, pipeline=pipeline).x)
    for other in (None, "jacobi", "ilu", tridiagonal(len(B)), M):
        solver.update(A, other)
        assert_array_equal(solver.solve(B).x, solve(A, B, M=other, pipeline=pipeline).x)


@pytest.mark.parametrize("converted", [False, True])
def test_a_zero_pivot_is_named_and_costs_a_solver_nothing(converted):
    matrix = scipy.sparse.csr_array(A + 0.01 * A @ tridiagonal(len(B))).sorted_indices()
    solver = Solver(matrix, "ilu", instruments=Instruments(convert_first=converted))
    spoiled = 2 * matrix
    spoiled.data[slice(*spoiled.indptr[70:72])] = 0
    with pytest.raises(ValueError, match=r"row 70 .*zero pivot.*Try"):
        solver.update(spoiled)
    assert_array_equal(solver.solve(B).x, solve(matrix, B, M="ilu").x)


@pytest.mark.ranks
@pytest.mark.parametrize("check", checks_of(PROGRAM))
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_on_petsc(ranks, check):
    outcome(PROGRAM, ranks, check)
