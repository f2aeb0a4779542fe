"""`pbicgsafe.Solver` on SciPy: set up once, solve often, update."""

import gc
import threading
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from library.systems import convection, general, random_vector, residual, tridiagonal
from pbicgsafe import Solver, solve
from pbicgsafe.control.pipelining import LATENCY, may_pay, stated_latency
from pbicgsafe.control.system import Operators, Side

A, B = general()
N = len(B)
M = tridiagonal(N, 0.05, 0.25, 0.02)


def assert_same(result, expected):
    assert_array_equal(result.x, expected.x)
    assert_array_equal(result.residuals, expected.residuals)
    for name in ("reason", "true_residual", "matvecs", "reductions", "restarts", "refreshes"):
        assert getattr(result, name) == getattr(expected, name), name


@pytest.mark.parametrize("M", [None, M], ids=["plain", "preconditioned"])
def test_no_solve_depends_on_those_before_it_or_changes_their_results(method, M):
    solver = Solver(A, M, method, replace_every=5)
    inputs = [(B, None), (1e200 * B[::-1], B), (0 * B, B), (1j * B, None), (B, 1j * B), (B, "Mb"), (B, None)]
    results = [solver.solve(b, x0) for b, x0 in inputs]
    for result, (b, x0) in zip(results, inputs, strict=True):
        assert_same(result, solve(A, b, method, x0, M=M, replace_every=5))


@pytest.mark.parametrize(
    "new",
    [2 * A, A.T, 2.0**300 * A, A + M @ M @ M, 1j * A, A.toarray(), scipy.sparse.linalg.aslinearoperator(A)],
    ids=["values", "transposed", "scale", "pattern", "complex", "dense", "operator"],
)
def test_an_update_is_as_a_new_solver(new, pipeline):
    solver = Solver(A, M, pipeline=pipeline)
    for matrix in (A, new, A):
        solver.update(matrix)
        assert_same(solver.solve(B), solve(matrix, B, M=M, pipeline=pipeline))


def test_an_update_may_change_M_and_the_size():
    solver = Solver(A, M)
    solver.solve(B)
    solver.update(A, M=None)
    assert_same(solver.solve(B), solve(A, B))
    solver.update(tridiagonal())
    assert_same(solver.solve(B[:50]), solve(tridiagonal(), B[:50]))


def test_bad_input_costs_a_solver_nothing():
    solver, expected = Solver(A, M), solve(A, B, M=M)
    for call, message in (
        (lambda: solver.update(np.nan * A), "A contains NaN"),
        (lambda: solver.update(tridiagonal()), "M has shape"),
        (lambda: solver.update(2 * A, np.nan * M), "M contains NaN"),
        (lambda: solver.solve(np.nan * B), "b contains NaN"),
        (lambda: solver.solve(B, np.nan * B), "x0 contains NaN"),
        (lambda: solver.solve(B[1:]), "b has shape"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
        assert_same(solver.solve(B), expected)


@pytest.mark.parametrize("form", ["csr", "csc", "lil", "float32", "dense", "dense float32"])
@pytest.mark.parametrize("change", [1e-6, 1.0])
def test_a_change_in_place_with_no_update_still_solves_the_callers_matrix(form, change, method):
    matrix = A.astype(np.float32) if "float32" in form else A.copy()
    matrix = matrix.toarray() if "dense" in form else matrix.asformat(form.replace("float32", "csr"))
    solver = Solver(matrix, method=method)
    old = solver.solve(B).x
    if "dense" in form:
        matrix[np.diag_indices(N)] += change
    else:
        matrix.setdiag(matrix.diagonal() + change)
    assert residual(matrix, B, old) > 1e-7
    for x0 in (old, None, None):
        result = solver.solve(B, x0)
        assert result.converged and residual(matrix, B, result.x) <= 1e-8
    assert_same(result, solve(matrix, B, method))


@pytest.mark.parametrize("trust", [False, True])
@pytest.mark.parametrize("M", [None, "ilu", "jacobi"])
@pytest.mark.parametrize("factor", [3, 2.0**200, 1 + 1j])
@pytest.mark.parametrize("solved_before", [False, True])
def test_no_solve_rests_on_an_old_copy(solved_before, factor, M, trust, pipeline):
    solver = Solver(matrix := A.copy(), M, trust_recurrence=trust, pipeline=pipeline)
    if solved_before:
        solver.solve(B)
    matrix.data = factor * matrix.data
    result = solver.solve(B)
    assert result.converged and residual(matrix, B, result.x) <= 1.01e-8


def test_a_pattern_that_is_filled_in_later():
    solver = Solver(matrix := 0 * A)
    matrix.data[:] = A.data
    assert residual(A, B, solver.solve(B).x) <= 1e-8


def test_an_interrupted_solve_leaves_it_usable_and_a_nested_one_is_refused():
    actions = [lambda: solver.solve(B), lambda: solver.update(A), lambda: solver.close()]
    solver = Solver(A, callback=lambda x: actions and actions.pop()())
    while actions:
        with pytest.raises(RuntimeError, match="in the middle of a solve"):
            solver.solve(B)
    assert_same(solver.solve(B), solve(A, B))


def test_a_closed_solver_says_so():
    with Solver(A) as solver:
        result = solver.solve(B)
    solver.close()
    for call in (lambda: solver.solve(B), lambda: solver.update(A)):
        with pytest.raises(ValueError, match="has been closed"):
            call()
    assert residual(A, B, result.x) <= 1e-8


@pytest.mark.parametrize("ending", ["closed", "dropped"])
def test_its_memory_and_threads_are_freed_without_the_garbage_collector(ending, pipeline):
    matrix, b = convection(370), np.ones(370**2)
    settings = {"maxiter": 3, "threads": 2, "pipeline": pipeline, "monitor": lambda *_: None}
    solve(matrix, b, **settings)  # compiles
    threads = set(threading.enumerate())
    gc.disable()
    tracemalloc.start()
    try:
        solver = Solver(matrix, **settings)
        solver.solve(b)
        held = tracemalloc.get_traced_memory()[0]
        if ending == "closed":
            solver.close()
        else:
            del solver
        assert tracemalloc.get_traced_memory()[0] < b.nbytes < held / 10
    finally:
        tracemalloc.stop()
        gc.enable()
    for thread in set(threading.enumerate()) - threads:
        thread.join(10)
        assert not thread.is_alive()


def test_trusting_the_recurrence_of_a_noisy_operator(pipeline):
    noise = np.random.default_rng(0)
    noisy = scipy.sparse.linalg.LinearOperator(
        A.shape, lambda x: A @ x * (1 + 1e-7 * noise.standard_normal(N)), dtype=float
    )
    doubted, trusted = (
        solve(noisy, B, rtol=1e-10, trust_recurrence=t, pipeline=pipeline) for t in ("auto", True)
    )
    assert doubted.reason == "stagnation"
    assert trusted.converged and not trusted.restarts and trusted.residuals[-1] <= 1e-10
    assert 1e-10 < trusted.true_residual < 1e-5 and residual(A, B, trusted.x) < 1e-5


def pipelines(rows, entries=27, machines=256, ranks=1024, latency=None, M=None, noisy=False):
    plain = Side(SimpleNamespace(flops=2 * entries * rows), M=M)
    group = SimpleNamespace(size=ranks, census=lambda nonzeros: (machines, ranks * nonzeros))
    return may_pay(
        Operators(plain=plain, n=rows, size=ranks * rows, noisy=noisy, ranks=group, latency=latency)
    )


def test_the_rule_for_pipelining():
    assert pipelines(1000, latency=10) and not pipelines(100_000, latency=10)
    assert pipelines(100_000, latency=1000)
    assert not pipelines(1000, latency=10, noisy=True)
    assert not pipelines(1000, machines=1) and pipelines(1000, machines=1, latency=10)
    assert not pipelines(1000, ranks=1, machines=1, latency=10)
    # Two entries in a row leave too little to hide it behind, unless a preconditioner adds to them.
    assert not pipelines(4000, entries=2, latency=10)
    assert pipelines(4000, entries=2, latency=10, M=SimpleNamespace(flops=2 * 20 * 4000))


@pytest.mark.parametrize("text", ["slow", "-1", "nan", "inf", "2 µs"])
def test_a_stated_latency_is_checked(monkeypatch, text):
    monkeypatch.setenv(LATENCY, " 2.5 ")
    assert stated_latency() == 2.5
    monkeypatch.setenv(LATENCY, text)
    with pytest.raises(ValueError, match=LATENCY):
        stated_latency()


def test_one_process_never_pipelines_by_itself():
    assert solve(A, random_vector(N)).pipelined_iterations == 0
