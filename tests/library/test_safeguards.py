"""What the driver promises when a method goes wrong."""

from itertools import count

import numpy as np
import pyamg
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spilu

from library.systems import convection, general, neumann, norm, random_vector, residual, tridiagonal
from pbicgsafe import Solver, solve
from pbicgsafe_bench import read_matrix


def spoiled(matrix, calls, spoil):
    """The matrix as an operator, whose products with these numbers go through `spoil`."""
    counter = count()
    return LinearOperator(
        matrix.shape,
        lambda x: spoil(matrix @ x) if next(counter) in calls else matrix @ x,
        dtype=matrix.dtype,
    )


def test_a_false_convergence_is_caught(method, safeguards):
    """A wrong first residual parts the recurrence from the truth."""
    A, b = general()
    result = solve(spoiled(A, {0}, lambda y: y * (1 + 1e-6)), b, method, x0=b, safeguards=safeguards)
    if safeguards or method == "p-bicgsafe-auto":
        assert result.converged and result.restarts == 1 and residual(A, b, result.x) <= 1e-8
    else:
        assert result.reason == "residual_gap" and result.residuals[-1] <= 1e-8 < residual(A, b, result.x)


def test_a_near_miss_goes_on_without_a_restart(method):
    A, b = general()
    exact = solve(A, b, method, x0=b)
    rtol = exact.residuals[-1] * 1.001
    wrong = spoiled(A, {0}, lambda y: y + 0.3 * (b - A @ exact.x))
    result = solve(wrong, b, method, x0=b, rtol=rtol)
    assert result.converged and residual(A, b, result.x) <= rtol
    assert result.iterations > exact.iterations and not result.restarts


@pytest.mark.parametrize("M", [None, aslinearoperator(scipy.sparse.eye_array(121))], ids=["plain", "with M"])
def test_nan_in_the_padding_spoils_neither_the_true_residual_nor_the_next_solve(method, M):
    """A step with a NaN coefficient leaves it there, beyond the last entry of a work vector."""
    A, b = general(side=11)

    def spoil(iteration, _):
        if iteration == 5:
            vectors = solver._driver.work.vectors
            vectors.array[:, len(b) : vectors.end] = np.nan

    for product in ("diagonals", "csr"):
        solver = Solver(A, M, method, maxiter=5, product=product, monitor=spoil)
        expected = solve(A, b, method, maxiter=5, M=M).true_residual
        assert solver.solve(b).true_residual == solver.solve(b).true_residual == expected < 1


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
def test_one_ruined_product(method, safeguards, value, dtype):
    A, b = general(dtype, side=11)
    for call in (6, 7):
        operator = spoiled(A, {call}, lambda y: np.full_like(y, value))
        result = solve(operator, b, method, M=scipy.sparse.eye_array(len(b)), safeguards=safeguards)
        assert np.isfinite(result.x).all() and np.isfinite(result.residuals).all()
        assert result.true_residual == pytest.approx(residual(A, b, result.x), rel=1e-5, abs=0)
        if safeguards:
            assert result.converged and result.restarts
        elif value != 1e300:
            assert result.reason == "non_finite" and result.iterations <= 4


def test_an_operator_that_stays_ruined(method):
    A, b = general()
    x0 = random_vector(len(b))
    result = solve(spoiled(A, range(8, 10**6), lambda y: y * np.nan), b, method, x0)
    assert result.reason == "non_finite"
    assert_array_equal(result.x, x0)


def test_a_failed_solve_is_no_worse_than_its_guess(method):
    A, b = convection(12, wind=30), random_vector(144)
    results = [solve(A, b, method, maxiter=limit) for limit in range(8)]
    assert max(results[-1].residuals) > 1
    for limit, result in enumerate(results):
        assert (result.reason, result.iterations) == ("max_iterations", limit)
        assert residual(A, b, result.x) <= 1


def test_an_inconsistent_system(method):
    A = tridiagonal(20, -1.0, 2.0, -1.0).tolil()
    A[0, 0] = A[-1, -1] = 1
    b = 1 + random_vector(20)
    result = solve(A, b, method, maxiter=500)
    assert not result.converged and np.isfinite(result.x).all()
    assert residual(A.tocsr(), b, result.x) <= 1


def test_absolute_tolerance(method):
    A, b = general()
    result = solve(A, b, method, rtol=0, atol=1e-3)
    assert result.converged and 1e-6 < norm(b - A @ result.x) <= 1e-3
    assert solve(A, b, method, atol=2 * norm(b)).iterations == 0


def test_the_tolerance_is_relative_to_b_and_not_to_the_first_residual(method):
    A, b = general()
    result = solve(A, b, method, x0=1e6 * random_vector(len(b)))
    assert result.residuals[0] > 1e5
    assert result.converged and residual(A, b, result.x) <= 1e-8


def test_numpys_error_settings_do_not_matter(method):
    b = np.array([1e300, 1e-300, 1])
    with np.errstate(all="raise"):
        result = solve(scipy.sparse.diags_array([1e30, 2e-290, 3]), b, method)
    assert result.converged


def test_jpwh_991_needs_a_restart(bicg_method, real_matrix):
    A = read_matrix(real_matrix("jpwh_991.mtx"))
    b = A @ np.ones(A.shape[0])
    as_printed, result = (solve(A, b, bicg_method, safeguards=safeguards) for safeguards in (False, True))
    assert (as_printed.reason, as_printed.iterations) == ("breakdown_rho", 1)
    assert result.converged and result.restarts and residual(A, b, result.x) <= 1e-8
    assert_array_equal(solve(A, b, bicg_method).x, result.x)  # the new shadow vector is seeded


def test_young1c_is_complex(method, real_matrix):
    A = read_matrix(real_matrix("young1c.mtx"))
    b = A @ np.ones(A.shape[0])
    result = solve(A, b, method)
    assert result.x.dtype == complex
    assert result.converged and residual(A, b, result.x) <= 1e-8


@pytest.mark.parametrize("seed", range(3))
def test_a_failed_solve_returns_nearly_the_best_x_that_it_passed(method, seed):
    """The system is inconsistent, and x runs off along the null space once the residual can fall no further."""
    A, b, passed = neumann(40), random_vector(1600, seed), []
    b += 1e-3 - b.mean()
    result = solve(A, b, method, maxiter=1000, callback=lambda x: passed.append(residual(A, b, x)))
    assert not result.converged and residual(A, b, result.x) <= 10 * min(passed)
    if method != "idr":  # which wanders, and does not run off
        assert max(passed[np.argmin(passed) :]) > 30 * min(passed) and min(passed) < 0.002


@pytest.mark.parametrize("kind", ["ilu", "amg", "spilu"])
@pytest.mark.parametrize(("side", "mean"), [(15, 1e-2), (20, 1e-2), (30, 1e-3)])
def test_the_same_with_a_preconditioner_whose_stalls_are_short(kind, side, mean, pipeline):
    A, b, passed = neumann(side), random_vector(side**2, 3), []
    b += mean - b.mean()
    M = kind
    if kind == "amg":
        M = pyamg.smoothed_aggregation_solver(A, smooth=("jacobi", {"weighting": "local"})).aspreconditioner()
    elif kind == "spilu":
        M = LinearOperator(A.shape, spilu((A + 0.01 * scipy.sparse.eye_array(side**2)).tocsc()).solve)
    result = solve(
        A, b, M=M, maxiter=300, pipeline=pipeline, callback=lambda x: passed.append(residual(A, b, x))
    )
    assert residual(A, b, result.x) <= min(10 * min(passed), 0.9)


def test_keep_last_gives_up_the_best_but_not_for_a_ruined_x(method):
    A, b = convection(12, wind=30), random_vector(144)
    iterates, worst = [], np.argmax(solve(A, b, method, maxiter=30).residuals)
    result = solve(A, b, method, maxiter=worst, keep_last=True, callback=iterates.append)
    assert_array_equal(result.x, iterates[-1])
    assert result.true_residual == pytest.approx(residual(A, b, result.x)) and result.true_residual > 1
    ruined = spoiled(A, range(6, 10**6), lambda y: y * np.nan)
    assert np.isfinite(solve(ruined, b, method, maxiter=4, keep_last=True).x).all()


@pytest.mark.parametrize("guess", [None, np.ones(144)], ids=["from zero", "from a guess"])
def test_an_operator_that_writes_over_b_cannot_fake_convergence(method, guess):
    A, out = general()[0], np.empty(144)

    def into_one_buffer(x):
        out[:] = A @ x
        return out

    operator = LinearOperator(A.shape, into_one_buffer, dtype=float)
    b = A @ random_vector(144)
    result = solve(operator, into_one_buffer(random_vector(144)), method, guess, maxiter=3)
    assert not result.converged and result.true_residual == pytest.approx(residual(A, b, result.x))
    given = b.copy()
    assert residual(A, b, solve(A, given, method, guess, monitor=lambda *_: given.fill(0)).x) <= 1e-8
