"""Solves with the transpose of A, and with its conjugate transpose."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

from library.on_ranks import checks_of, outcome
from library.systems import Counted, convection, coupled, general, random_vector, residual
from pbicgsafe import ILU, Jacobi, Solver, solve
from pbicgsafe.errors import NoTranspose
from pbicgsafe.preconditioners.factors import Factors

PROGRAM = "adjoint_checks.py"
BOTH = pytest.mark.parametrize("trans", ["T", "H"])


def flipped(A, trans):
    return A.T if trans == "T" else A.conj().T


@BOTH
@pytest.mark.parametrize("M", [None, "jacobi", "ilu", "auto", ILU, Jacobi])
@pytest.mark.parametrize(("entries", "vectors"), [(float, float), (complex, complex), (float, complex)])
def test_it_is_the_solve_of_the_transposed_matrix(trans, M, entries, vectors):
    A, b = general(entries)[0], random_vector(144, 2, vectors)
    other = scipy.sparse.csr_array(flipped(A, trans))
    solver = Solver(A, M(A) if callable(M) else M)
    before, result = solver.solve(b), solver.solve(b, trans=trans)
    assert result.converged and result.true_residual == pytest.approx(residual(other, b, result.x), rel=1e-4)
    assert_allclose(result.residuals[:5], solve(other, b, M=M(other) if callable(M) else M).residuals[:5])
    assert_array_equal(solver.solve(b).x, before.x)


def test_every_method(method):
    A, b = general()
    assert residual(A.T, b, Solver(A, "ilu", method).solve(b, trans="T").x) <= 1e-8


@BOTH
@pytest.mark.parametrize("form", [aslinearoperator, scipy.sparse.csc_array, lambda A: A.toarray()])
def test_any_form_of_a_and_of_m(trans, form):
    A, b = general(complex, side=6)
    inverse = scipy.sparse.csr_array(np.linalg.inv(A.toarray()))
    result = Solver(form(A), form(inverse)).solve(b, trans=trans)
    assert result.iterations == 1 and residual(flipped(A, trans), b, result.x) <= 1e-8


@pytest.mark.parametrize("M", ["ilu", "ilut", "block-jacobi"])
def test_factors_with_blocks_or_permutations(M):
    for A in (coupled(3), *([] if M == "block-jacobi" else [convection(12)[np.roll(np.arange(144), 5)]])):
        solver, b = Solver(A, M), random_vector(A.shape[0])
        plain, result = solver.solve(b), solver.solve(b, trans="T")
        assert residual(A.T, b, result.x) <= 1e-8
        assert result.iterations <= 1.3 * plain.iterations + 1 and result.permuted == plain.permuted


@pytest.mark.parametrize("A", [general()[0], general(side=5)[0], coupled(3)])
def test_a_pickle_holds_no_transpose_and_may_be_read_only(A):
    M, b, buffers = ILU(A), random_vector(A.shape[0]), []
    size, expected = len(pickle.dumps(M)), (M @ b, M.H @ b)
    assert len(pickle.dumps(M)) == size and b"Pattern" not in pickle.dumps(M)
    stream = pickle.dumps(M, 5, buffer_callback=buffers.append)
    copy = pickle.loads(stream, buffers=[bytes(each.raw()) for each in buffers])
    assert_array_equal((copy @ b, copy.H @ b), expected)


def test_nothing_is_factored_again(monkeypatch):
    A, b = general()
    solver = Solver(A, "ilu")
    monkeypatch.setattr(Factors, "entries", None)
    assert solver.solve(b, trans="T").converged and solver.solve(1j * b, trans="H").converged
    assert solver.solve(b).x.dtype == float
    with pytest.raises(TypeError):
        solver.update(A)


@pytest.mark.parametrize("product", ["auto", "csr", "ell"])
@pytest.mark.parametrize("M", [None, "jacobi", "ilu"])
def test_it_follows_updates(M, product):
    A, b = general()
    solver = Solver(A, M, product=product)
    for B in (A, A.multiply(convection(wind=0.1) / 4).tocsr(), A + scipy.sparse.eye_array(144, k=7) / 9):
        solver.update(B)
        assert_array_equal(solver.solve(b, trans="T").x, Solver(B, M).solve(b, trans="T").x)


def test_converged_speaks_of_the_matrix_as_it_is_now():
    A, b = general()
    solver = Solver(A, "ilu")
    solver.solve(b, trans="T")
    A.data *= np.linspace(1, 1.1, A.nnz)
    assert residual(A.T, b, solver.solve(b, trans="T").x) <= 1e-8


def test_the_guess_and_the_callback_are_in_the_callers_terms():
    (A, b), seen = general(complex), []
    x, kept = splu(A.tocsc()).solve(b, trans="H"), b.copy()
    solver = Solver(A, callback=seen.append)
    assert solver.solve(b, x, "H").iterations == 0
    assert_allclose(solver.solve(b, trans="H").x, x, atol=1e-6)
    assert_allclose(seen[-1], x, atol=1e-6)
    assert_array_equal(b, kept)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", ["A", "M"])
def test_an_operator_with_no_transpose_is_named(name, dtype):
    A, b = general(dtype)
    for lacking in (LinearOperator(A.shape, A.dot, dtype=dtype), Counted(144, A.dot, dtype)):
        solver = Solver(lacking) if name == "A" else Solver(A, lacking)
        with pytest.raises(NoTranspose, match=f"{name} has no transpose.*rmatvec"):
            solver.solve(b, trans="T")
        assert solver.solve(b).converged


@pytest.mark.parametrize("trans", ["C", "", None, True])
def test_an_unknown_trans(trans):
    with pytest.raises(ValueError, match="trans must be 'N', 'T' or 'H'"):
        Solver([[2.0]]).solve([1], trans=trans)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_gradient_by_the_adjoint_matches_finite_differences(dtype):
    """J = ‖x − d‖² / 2 where (A + diag p) x = b, so that ∂J/∂p = −Re(conj(λ) x) where (A + diag p)ᴴ λ = x − d."""
    (A, b), d, p = general(dtype), random_vector(144, 5, dtype), np.linspace(0, 1, 144)
    solver = Solver(A, "ilu", rtol=1e-13)

    def state(p):
        solver.update(A + scipy.sparse.diags_array(p))
        return solver.solve(b).x

    x = state(p)
    gradient = -(solver.solve(x - d, trans="H").x.conj() * x).real
    wrong = -(solver.solve(x - d).x.conj() * x).real
    for seed in range(3):
        step = 1e-5 * random_vector(144, 10 + seed)
        more, less = (np.linalg.norm(state(p + sign * step) - d) ** 2 / 2 for sign in (1, -1))
        assert gradient @ step == pytest.approx((more - less) / 2, rel=1e-6)
        assert wrong @ step != pytest.approx((more - less) / 2, rel=1e-3)


@pytest.mark.ranks
@pytest.mark.parametrize("check", checks_of(PROGRAM))
@pytest.mark.parametrize("ranks", [1, 3])
def test_on_ranks(ranks, check):
    outcome(PROGRAM, ranks, check)
