"""M="amg" in one process. The checks on PETSc are in programs/large_checks.py."""

import pickle
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from library.systems import (
    convection,
    coupled,
    mesh,
    neumann,
    random_vector,
    residual,
    shuffled,
    tridiagonal,
    with_a_border,
)
from pbicgsafe import AMG, Solver, solve
from pbicgsafe.errors import OverBudget


def iterations(A, b=None, **settings):
    b = random_vector(A.shape[0]) + 1 if b is None else b
    result = solve(A, b, M="amg", maxiter=60, **settings)
    assert result.preconditioner == "amg" and residual(A, b, result.x) <= 1e-8
    return result.iterations


def anisotropic(side, weights):
    line = tridiagonal(side, -1.0, 2.0, -1.0)
    return scipy.sparse.csr_array(scipy.sparse.kronsum(weights[0] * line, weights[1] * line))


def coarsenings():
    from pyamg import aggregation

    return mock.patch.object(aggregation, "standard_aggregation", wraps=aggregation.standard_aggregation)


@pytest.mark.parametrize(("dimensions", "sides"), [(2, (30, 300)), (3, (10, 46))])
def test_a_hundred_times_the_rows_take_hardly_more_iterations(dimensions, sides):
    small, large = (iterations(mesh(side, dimensions, 1 / side)) for side in sides)
    assert large <= small + 3 <= 10


def test_every_method_takes_it(method):
    assert iterations(mesh(40), method=method) <= 14


SUITED = {
    "anisotropic": lambda: anisotropic(100, (1, 1e-4)),
    "negative": lambda: -mesh(100),
    "tiny": lambda: 1e-200 * mesh(100),
    "huge": lambda: 1e200 * mesh(100),
    "complex": lambda: (2 + 1j) * mesh(100) + 0.01j * scipy.sparse.eye_array(10_000),
    "scaled rows": lambda: scipy.sparse.diags_array(10 ** (random_vector(10_000, 1) / 2)) @ mesh(100),
    "numbered badly": lambda: shuffled(mesh(130)),
    "bordered": lambda: with_a_border(mesh(100)),
    "in blocks": lambda: scipy.sparse.kron(mesh(70), [[2.0, 1.9], [1.8, 2]], "bsr"),
}


@pytest.mark.parametrize("name", SUITED)
def test_what_suits_it_takes_few_iterations(name):
    assert iterations(SUITED[name]()) <= 12


def test_a_singular_matrix_and_a_complex_b():
    A = neumann(100)
    assert iterations(A, A @ random_vector(10_000, 0, complex)) <= 12


@pytest.mark.parametrize(
    "A", [np.zeros((0, 0)), [[3.0]], np.eye(200), [[0, 1], [2, 0]], coupled(3)], ids=range(5)
)
def test_what_cannot_be_coarsened_is_still_solved(A):
    assert solve(A, np.ones(np.shape(A)[0]), M="amg").converged


def test_a_graph_that_is_no_mesh_does_not_fill_the_coarse_levels():
    links = scipy.sparse.random_array((20_000, 20_000), density=2e-4, rng=0)
    links = links + links.T
    A = scipy.sparse.csr_array(scipy.sparse.diags_array(links.sum(axis=1) + 0.01) - links)
    assert AMG(A).nnz < 6 * A.nnz and iterations(A) <= 30


@pytest.mark.parametrize("name", ["complex", "scaled rows", "numbered badly", "in blocks"])
def test_its_adjoint_is_exact(name):
    M = AMG(A := SUITED[name]())
    x, y = (random_vector(A.shape[0], seed, complex) for seed in (1, 2))
    assert np.vdot(y, M @ x) == pytest.approx(np.vdot(M.H @ y, x), rel=1e-10)
    assert_array_equal(pickle.loads(pickle.dumps(M)).H @ y, M.H @ y)
    result = Solver(A, "amg").solve(y, trans="H")
    assert result.iterations <= 14 and residual(A.conj().T, y, result.x) <= 1e-8


def test_a_vector_that_is_not_finite_leaves_no_trace():
    M, b = AMG(convection(31)), random_vector(961)
    for operator in (M, M.H):
        expected = operator @ b
        assert np.isnan(operator @ (b * np.nan)).all()
        assert_array_equal(operator @ b, expected)


def test_an_update_keeps_the_transfers_and_renews_all_else():
    solver, b = Solver(A := mesh(100), "amg"), random_vector(10_000)
    first = solver.solve(b)
    with coarsenings() as coarsening:
        solver.update(4 * A)
        assert_allclose(solver.solve(b).residuals, first.residuals, rtol=1e-6)
        solver.update(other := A + scipy.sparse.diags_array(np.linspace(0, 1, 10_000)))
        results = [solver.solve(b, trans=trans) for trans in "NT"]
    assert not coarsening.called and max(each.iterations for each in results) <= first.iterations + 1
    assert residual(other, b, results[0].x) <= 1e-8 and residual(other.T, b, results[1].x) <= 1e-8


def test_transfers_that_no_longer_suit_are_made_again():
    solver, b = Solver(anisotropic(60, (1, 1e-4)), "amg"), random_vector(3600)
    for A in (anisotropic(60, (1e-4, 1)), mesh(60) + 0.01 * scipy.sparse.eye_array(3600, k=7)):
        solver.update(A)
        assert_array_equal(solver.solve(b).x, solve(A, b, M="amg").x)


def test_it_is_held_to_the_budget():
    with pytest.raises(
        OverBudget, match=r"Multigrid would need about [\d.]+ MB of memory, and the budget is 1 MB"
    ):
        AMG(mesh(100), memory_budget=1e6)
