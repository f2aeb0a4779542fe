"""The default method with the preconditioners that people use, beside SciPy's `bicgstab`."""

import numpy as np
import pyamg
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from scipy.sparse.linalg import LinearOperator, bicgstab, gmres, spilu, splu

from library.systems import Counted, convection, general, neumann, random_vector, residual, tridiagonal
from pbicgsafe import METHODS, pbicgsafe, solve


def amg(A, kind=pyamg.smoothed_aggregation_solver):
    np.random.seed(0)  # noqa: NPY002 - pyamg estimates eigenvalues from it
    A = scipy.sparse.csr_matrix(A)
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    return kind(A).aspreconditioner()


def in_single(A):
    factors = spilu(A.astype(np.float32).tocsc())
    return lambda x: factors.solve(x.astype(np.float32)).astype(float)


def inner(solver, **settings):
    return lambda A: lambda x: solver(A, x, **settings)[0]


FIXED = {
    "exact": (convection(20, 0.3), lambda A: splu(A.tocsc()).solve, 1e-8),
    "spilu": (convection(50, 0.3), lambda A: spilu(A.tocsc()).solve, 1e-8),
    "coarse spilu": (convection(50, 0.1), lambda A: spilu(A.tocsc(), 0.1).solve, 1e-8),
    "jacobi": (general(side=30)[0], lambda A: lambda x: x / A.diagonal(), 1e-8),
    "float32": (convection(50, 0.05), in_single, 1e-11),
    "classical AMG": (convection(50, 0.1), lambda A: amg(A, pyamg.ruge_stuben_solver).matvec, 1e-8),
    "aggregation": (convection(50, 0.05), lambda A: amg(A).matvec, 1e-8),
    "aggregation, singular": (neumann(30), lambda A: amg(A).matvec, 1e-8),
}
INNER = {
    "gmres": (convection(50, 0.3), inner(gmres, rtol=0.1), 1e-8),
    "tight gmres": (convection(30, 0.1), inner(gmres, rtol=1e-3), 1e-10),
    "three steps": (convection(30, 0.1), inner(bicgstab, maxiter=3), 1e-8),
    "ours": (convection(30, 0.1), inner(pbicgsafe, rtol=0.1), 1e-8),
}
CASES = FIXED | INNER


def system(name, seed=0):
    A, make, rtol = CASES[name]
    b = random_vector(A.shape[0], seed)
    return A, b - b.mean(), Counted(len(b), make(A)), rtol


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", CASES)
def test_M_is_applied_about_as_often_as_by_scipy(name, seed):
    A, b, M, rtol = system(name, seed)
    assert bicgstab(A, b, rtol=rtol, M=M)[1] == 0
    theirs, M.calls = M.calls, 0
    result = solve(A, b, rtol=rtol, M=M)
    assert result.converged and residual(A, b, result.x) <= rtol and not result.pipelined_iterations
    assert M.calls <= (1.2 * theirs + 1 if name in FIXED else 2 * theirs)
    assert result.matvecs == M.calls + 1


@pytest.mark.parametrize("name", CASES)
def test_a_pipelined_solve_leaves_its_form_if_and_only_if_M_is_inexact(name):
    A, b, M, rtol = system(name)
    result = solve(A, b, rtol=rtol, M=M, pipeline=True)
    assert result.converged and residual(A, b, result.x) <= rtol and not result.restarts
    if name in (*INNER, "float32"):
        assert result.pipelined_iterations == 1 < result.iterations
    elif "singular" not in name:  # there it depends on how the coarsest level is inverted
        assert result.pipelined_iterations == result.iterations


def test_an_M_that_turns_inexact_in_mid_solve():
    A, b = convection(40, 0.05), random_vector(1600)
    M = Counted(1600, lambda x: x / 4 if M.calls < 30 else gmres(A, x, rtol=0.3)[0])
    result = solve(A, b, M=M, pipeline=True)
    assert result.converged and 10 < result.pipelined_iterations < result.iterations


@pytest.mark.parametrize("dtype", [float, complex])
def test_an_exact_M_is_applied_once(dtype):
    A, b = general(dtype)
    M = Counted(len(b), splu(A.tocsc()).solve, dtype)
    result = solve(A, b, M=M, rtol=1e-12)
    assert (result.converged, result.iterations, result.matvecs, M.calls) == (True, 1, 2, 1)


@pytest.mark.parametrize("dtype", [float, complex])
def test_every_half_step_that_meets_the_tolerance_is_taken(dtype):
    """An iteration's two products are the second half of one step and the first half of the next."""
    A, b = general(dtype)
    matrix, iterates = A.toarray(), [0 * b]
    solve(A, b, "ssbicgsafe2", rtol=1e-11, callback=iterates.append)
    whole = np.array([residual(matrix, b, x) for x in iterates])
    stops = []
    for rtol in np.logspace(-2, -10, 40):
        result = solve(A, b, rtol=rtol)
        assert result.converged and result.iterations <= np.argmax(whole <= rtol)
        assert result.residuals[-1] == pytest.approx(result.true_residual, rel=1e-3)
        stops.append(2 * result.iterations + 1 - result.matvecs)
    assert set(stops) == {0, 1} and sum(stops) >= 5


@pytest.mark.parametrize("dtype", [float, complex])
def test_two_applications_of_M_reach_what_two_steps_of_gmres_do(dtype):
    A, b = general(dtype)
    inverse = spilu(A.tocsc(), 0.01).solve
    first = A @ inverse(b)
    basis = np.array([first, A @ inverse(first)]).T
    least = residual(basis, b, np.linalg.lstsq(basis, b)[0])
    M = Counted(len(b), inverse, dtype)
    assert solve(A, b, M=M, maxiter=1, rtol=0).residuals[1] > 1.1 * least
    result = solve(A, b, M=M, rtol=1.01 * least)
    assert (result.converged, result.iterations, result.matvecs) == (True, 1, 3)


def test_with_no_M_it_takes_the_steps_of_ssbicgsafe2():
    A, b = general()
    assert_array_equal(solve(A, b, maxiter=20).x, solve(A, b, "ssbicgsafe2", maxiter=20).x)


def test_only_the_default_method_has_two_forms(method, pipeline):
    result = solve(*general(), method, pipeline=pipeline)
    pipelined = pipeline if method == "p-bicgsafe-auto" else method.startswith("p-")
    assert result.pipelined_iterations == (result.iterations if pipelined else 0)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("kind", ["spilu", "amg"])
def test_a_preconditioner_that_takes_only_single_precision(kind, dtype, pipeline):
    A, b = convection(30, 0.1).astype(dtype), random_vector(900).astype(dtype)
    M = amg(A) if kind == "amg" else LinearOperator(A.shape, spilu(A.tocsc(), 1e-2).solve)
    with pytest.raises(TypeError):
        M @ b.astype(np.result_type(dtype, float))
    x, info = pbicgsafe(A, b, M=M, rtol=1e-4)
    assert info == 0 and x.dtype == dtype and residual(A, b, x) < 2e-4
    assert solve(A, b, M=M, pipeline=pipeline).converged
    assert solve(A, 1j * b.astype(complex), M=M, pipeline=pipeline).converged


@pytest.mark.parametrize("declared", [None, float, complex])
def test_a_complex_system_applies_M_once_for_each_product_whatever_its_dtype_says(declared):
    A, b = general(complex)
    M = Counted(len(b), spilu(A.tocsc(), 0.1).solve, declared)
    result = solve(A, b, M=M)
    assert result.converged and M.calls == result.matvecs - 1


def test_a_real_M_that_drops_imaginary_parts_gets_them_separately():
    def lossy(x):
        y = np.empty(50)
        y[:] = x
        return y / 4

    A, b = tridiagonal(), random_vector(50, dtype=complex)
    assert solve(A, b, M=Counted(50, lossy)).iterations == solve(A, b).iterations


def test_the_error_of_an_M_that_takes_nothing_is_its_own():
    def broken(x):
        raise KeyError(x.dtype.name)

    with pytest.raises(KeyError, match="float64"):
        solve(tridiagonal().astype(np.float32), np.ones(50), M=Counted(50, broken, np.float32))


@pytest.mark.parametrize("size", [1e-30, 6e-6, 1e6, 1e30])
def test_a_preconditioner_with_an_absolute_tolerance(size, pipeline):
    A, b = convection(20, 0.3), random_vector(400)
    b *= size / np.linalg.norm(b)
    M = LinearOperator(A.shape, lambda r: gmres(A, r, rtol=1e-3, atol=1e-6 * size)[0], dtype=float)
    result = solve(A, b, M=M, rtol=1e-5, pipeline=pipeline)
    assert result.converged and result.iterations <= 4 and residual(A, b, result.x) <= 1e-5


@pytest.mark.parametrize("name", METHODS)
def test_other_code_gives_the_bits_of_the_matrix(name):
    A, b = general()
    operator = LinearOperator(A.shape, lambda x: A @ x, dtype=float)
    assert np.array_equal(solve(operator, b, name, pipeline=False).x, solve(A, b, name, pipeline=False).x)


@pytest.mark.parametrize("exponent", [-600, -100, -20, 0, 20, 100, 600])
def test_other_code_gets_the_callers_scale_if_that_is_in_range(exponent, method):
    A, b = general()
    seen = []
    operator = LinearOperator(A.shape, lambda x: seen.append(x) or A @ x, dtype=float)
    result = solve(operator, np.ldexp(b, exponent), method)
    assert np.array_equal(seen[0], np.ldexp(b, exponent)) == (abs(exponent) <= 100)
    # Not against the matrix: the pipelined default checks an operator that is not ours by one more refresh.
    assert np.array_equal(result.x, np.ldexp(solve(operator, b, method).x, exponent))
    assert result.converged
