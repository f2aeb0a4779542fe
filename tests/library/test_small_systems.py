"""Small systems that other solvers got wrong."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

from library.systems import convection, random_vector, residual, tridiagonal
from pbicgsafe import solve

BREAKDOWNS = ("breakdown_rho", "breakdown_alpha", "breakdown_omega")


def test_identity(method, safeguards):
    result = solve(np.eye(2), [1, 2], method, safeguards=safeguards)
    assert (result.converged, result.iterations) == (True, 1)
    assert_array_equal(result.x, [1, 2])
    assert_array_equal(result.residuals, [1, 0])


def test_two_eigenvalues_although_omega_is_zero_over_zero(method, safeguards):
    diagonal, b = np.array([2, 3, 2, 3, 2, 3]), np.array([1, 2, 2, 3, 3, 4])
    result = solve(scipy.sparse.diags_array(diagonal, dtype=float), b, method, safeguards=safeguards)
    assert (result.converged, result.iterations) == (True, 1 if method == "idr" else 2)
    assert_allclose(result.x, b / diagonal, rtol=1e-12)


def test_exact_preconditioner_used_twice(method, safeguards):
    A = tridiagonal()
    M = LinearOperator(A.shape, splu(A.tocsc()).solve, dtype=float)
    for x in (np.ones(50), random_vector(50)):
        result = solve(A, A @ x, method, M=M, safeguards=safeguards)
        assert (result.converged, result.iterations) == (True, 1)
        assert_allclose(result.x, x, rtol=1e-10)


@pytest.mark.parametrize("x0", [None, np.ones(50)], ids=["no guess", "a guess"])
def test_zero_right_hand_side(method, safeguards, x0):
    result = solve(tridiagonal(), np.zeros(50), method, x0, safeguards=safeguards)
    assert (result.converged, result.iterations, result.true_residual, result.matvecs) == (True, 0, 0, 0)
    assert_array_equal(result.x, np.zeros(50))
    assert_array_equal(result.residuals, [0])


def test_exact_guess(method, safeguards):
    A, x = tridiagonal(), random_vector(50)
    result = solve(A, A @ x, method, x, safeguards=safeguards)
    assert (result.converged, result.iterations) == (True, 0)
    assert_array_equal(result.x, x)
    assert result.x is not x


def test_scale_of_b(method, safeguards):
    A = tridiagonal()
    b = A @ np.ones(50)
    expected = solve(A, b, method, safeguards=safeguards)
    for scale in 10.0 ** np.arange(-160, 161, 20):
        result = solve(A, scale * b, method, safeguards=safeguards)
        assert (result.reason, result.iterations) == ("converged", expected.iterations), scale
        assert_allclose(result.x / scale, 1, rtol=1e-6)


@pytest.mark.parametrize("form", [lambda A: A, aslinearoperator], ids=["sparse", "operator"])
def test_powers_of_two_in_A_b_and_M_change_no_bit(method, safeguards, form):
    A, b, M = tridiagonal(), random_vector(50), tridiagonal(50, 0.05, 0.25, 0.1)
    plain, preconditioned = (solve(form(A), b, method, M=m, safeguards=safeguards) for m in (None, M))
    for a, s in ((-900, -900), (900, 900), (-500, 300), (500, -300), (39, 0), (-39, 0), (0, 1000)):
        for expected, scaled_M in ((plain, None), (preconditioned, 2.0 ** (-a // 2 - 100) * M)):
            result = solve(form(2.0**a * A), 2.0**s * b, method, M=scaled_M, safeguards=safeguards)
            assert result.converged, (a, s)
            assert_array_equal(result.residuals, expected.residuals)
            assert_array_equal(result.x, 2.0 ** (s - a) * expected.x)


def test_rho_becomes_zero(method, safeguards):
    result = solve([[1, 0, 0], [1, 2, 0], [0, 1, 3]], [1, 0, 0], method, safeguards=safeguards)
    is_flexible = method == "p-bicgsafe-auto" and not result.pipelined_iterations
    if safeguards or method == "idr" or is_flexible:
        assert result.converged
        assert_allclose(result.x, [1, -1 / 2, 1 / 6], atol=1e-7)
    else:
        assert (result.reason, result.iterations) == ("breakdown_rho", 1)
        assert np.isfinite(result.x).all()


def test_rotation_breaks_down_at_once_as_printed(bicg_method):
    result = solve([[0, 1], [-1, 0]], [1, 0], bicg_method, safeguards=False)
    assert (result.reason, result.iterations, result.true_residual) == ("breakdown_alpha", 0, 1)
    assert_array_equal(result.x, [0, 0])


def test_rotation_is_solved_with_safeguards(method):
    result = solve([[0, 1], [-1, 0]], [1, 0], method)
    assert result.converged and bool(result.restarts) == (method != "idr")
    assert_allclose(result.x, [0, 1], atol=1e-8)


@pytest.mark.parametrize("solution", [np.ones(144), random_vector(144)], ids=["ones", "random"])
def test_tolerance_beyond_precision(method, safeguards, solution):
    A = convection(12, wind=0)
    b = A @ solution
    result = solve(A, b, method, rtol=1e-17, maxiter=1000, safeguards=safeguards)
    assert not result.converged
    assert result.true_residual == pytest.approx(residual(A, b, result.x), rel=1e-6, abs=0)
    if safeguards:
        assert result.reason == "stagnation" and result.true_residual < 1e-13


def test_no_unknowns(method):
    for A in (np.zeros((0, 0)), scipy.sparse.csr_array((0, 0))):
        result = solve(A, [], method)
        assert (result.converged, result.iterations, result.x.shape) == (True, 0, (0,))


def test_one_unknown(method, safeguards):
    result = solve(scipy.sparse.csr_array([[-4.0]]), [2], method, safeguards=safeguards)
    assert (result.converged, result.iterations, result.x.tolist()) == (True, 1, [-0.5])


def test_zero_matrix(method, safeguards):
    result = solve(scipy.sparse.csr_array((3, 3)), [1, 2, 3], method, safeguards=safeguards)
    assert result.reason in BREAKDOWNS
    assert (result.x.tolist(), result.true_residual) == ([0, 0, 0], 1)
