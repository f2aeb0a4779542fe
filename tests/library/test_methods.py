"""Each compiled method against its plain twin, which is the algorithm as printed, and what an iteration costs."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

from library.systems import general, norm, random_vector, residual, tridiagonal
from pbicgsafe import Solver, solve
from pbicgsafe_bench.plain import FUNCTIONS

STEPS = 10
REDUCTIONS = {"bicgstab": 3, "gpbicg": 3, "p-bicgstab": 2, "idr": 2}


def printed(method, A, b, **settings):
    """The iterates, and the relative residuals from the first on. A refresh changes nothing but rounding errors."""
    xs, residuals = [], [1.0]
    FUNCTIONS[method.removesuffix("-auto")](
        A,
        b,
        rtol=0,
        maxiter=STEPS,
        callback=lambda x, residual: (xs.append(x), residuals.append(residual)),
        reduce=lambda shares: SimpleNamespace(wait=lambda: np.array(shares)[()]),
        **settings,
    )
    return xs, residuals


def assert_follows(algorithm, A, b, method, **settings):
    iterates, (xs, residuals) = [], algorithm
    result = solve(A, b, method, rtol=0, maxiter=STEPS, callback=iterates.append, **settings)
    assert_allclose(result.residuals, residuals, rtol=1e-8)
    assert_allclose(iterates, xs, rtol=0, atol=1e-9 * norm(xs[-1]))
    return result


@pytest.mark.parametrize("dtype", [float, complex])
def test_follows_the_printed_algorithm(method, dtype, safeguards):
    A, b = general(dtype)
    assert_follows(printed(method, A, b), A, b, method, safeguards=safeguards)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("m", "M", "replaced"),
    [(3, None, (3, 6, 9)), (3, 6, (3,)), (3, 7, (3, 6)), (1, 4, (1, 2, 3)), (2, 0, ())],
)
def test_replacement_follows_the_printed_algorithm(m, M, replaced, dtype):
    """The operator is a little nonlinear: with an exact one, a replacement would change nothing visible."""
    matrix, b = general(dtype)
    b /= 1.5 * norm(b)  # so that the driver does not scale it
    A = LinearOperator(matrix.shape, lambda x: matrix @ x + 1e-4 * abs(x), dtype=dtype)
    algorithm = printed("p-bicgsafe-rr", A, b, replace_every=m, replace_until=M)
    result = assert_follows(algorithm, A, b, "p-bicgsafe-rr", replace_every=m, replace_until=M)
    assert result.refreshes == replaced
    plain = solve(A, b, "p-bicgsafe", rtol=0, maxiter=STEPS)
    assert np.allclose(result.residuals, plain.residuals, rtol=1e-6, atol=0) == (not replaced)


@pytest.mark.parametrize("dtype", [float, complex])
def test_pipelining_changes_only_rounding(dtype):
    A, b = general(dtype)
    for pipelined, plain in (("p-bicgsafe", "ssbicgsafe2"), ("p-bicgstab", "bicgstab")):
        first, second = (solve(A, b, name, maxiter=15, safeguards=False) for name in (pipelined, plain))
        assert_allclose(first.residuals, second.residuals, rtol=1e-6)


def test_preconditioning_is_on_the_right(method):
    A, b = general()
    M = tridiagonal(len(b), 0.05, 0.25, 0.02)
    result = solve(A, b, method, M=M, maxiter=STEPS, safeguards=False)
    ys, residuals = printed(method, A @ M, b)
    assert_allclose(result.residuals, residuals, rtol=1e-7)
    assert_allclose(result.x, M @ ys[-1], rtol=0, atol=1e-8)


@pytest.mark.parametrize("preconditioned", [False, True])
def test_products_and_reductions_per_iteration(method, preconditioned):
    matrix, b = general()
    calls = []
    A = LinearOperator(matrix.shape, lambda x: calls.append(0) or matrix @ x, dtype=float)
    M = tridiagonal(len(b), 0.05, 0.25, 0.02) if preconditioned else None
    short, long = (solve(A, b, method, M=M, maxiter=limit) for limit in (3, 9))
    assert short.matvecs + long.matvecs == len(calls)
    assert long.matvecs - short.matvecs == 6 * 2
    assert long.reductions - short.reductions == 6 * REDUCTIONS.get(method, 1)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_result_is_complete(method, dtype, safeguards):
    A, b = general(dtype)
    result = solve(A, b, method, safeguards=safeguards)
    assert (result.converged, result.reason, result.method, result.restarts) == (True, "converged", method, 0)
    assert len(result.residuals) == result.iterations + 1
    assert result.residuals[0] == 1 and result.residuals[-1] <= 1e-8 < result.residuals[:-1].min()
    assert result.true_residual == pytest.approx(residual(A, b, result.x), rel=1e-6, abs=0)
    assert result.true_residual <= 1e-8


@pytest.mark.parametrize(
    ("name", "published"),
    [("bicgstab", 7), ("p-bicgstab", 11), ("ssbicgsafe2", 10), ("p-bicgsafe", 15), ("p-bicgsafe-auto", 15)],
)
def test_memory_is_within_the_papers_count_and_that_of_the_safeguards(name, published):
    """Those are three copies of x, a trial x, its residual, the result of M, and the x that is returned."""
    n = 50_000
    b, solver = (
        random_vector(n),
        Solver(tridiagonal(n), method=name, maxiter=5, safeguards=False, product="csr", pipeline=True),
    )
    solve(tridiagonal(), b[:50], name, product="csr", pipeline=True)  # compiles
    tracemalloc.start()
    try:
        solver.solve(b)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert published <= round(peak / b.nbytes) <= published + 7
