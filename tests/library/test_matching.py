"""The order of the rows that ILU(0) takes where the natural one fails."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csgraph

from library.systems import convection, general, random_vector, residual
from pbicgsafe import Solver, solve
from pbicgsafe.errors import ZeroPivot
from pbicgsafe.instruments import Instruments
from pbicgsafe.preconditioners import matching
from pbicgsafe.storage.pattern import Pattern


def shuffle(n, seed=0):
    return np.random.default_rng(seed).permutation(n)


def badly_scaled(n, seed):
    generator = np.random.default_rng(seed)
    pattern = scipy.sparse.random_array((n, n), density=0.1, rng=generator) + scipy.sparse.eye_array(n)
    A = scipy.sparse.csr_array(pattern)[shuffle(n, seed)].sorted_indices()
    A.data = generator.choice([-1, 1], A.nnz) * 10 ** (
        (300 if seed % 2 else 1) * generator.uniform(-1, 1, A.nnz)
    )
    return A


@pytest.mark.parametrize("seed", range(6))
def test_the_product_is_the_greatest_but_for_the_rounding_of_the_weights(seed):
    A = badly_scaled(60, seed)
    order = matching.best_order(Pattern(A.indptr, A.indices), A.data)
    with np.errstate(divide="ignore"):
        sizes = np.log2(abs(A.toarray()))
    assert sorted(order) == list(range(60))
    assert sizes[order].trace() >= sizes[linear_sum_assignment(-sizes)].sum() - 60 / matching.STEPS


def test_scipy_is_given_nothing_that_makes_it_hang(monkeypatch):
    given, match = [], csgraph.min_weight_full_bipartite_matching
    monkeypatch.setattr(csgraph, match.__name__, lambda weights: given.append(weights) or match(weights))
    A = badly_scaled(60, 1)
    matching.best_order(Pattern(A.indptr, A.indices), A.data)
    (weights,) = given
    assert weights.diagonal().all() and weights.has_sorted_indices and not (weights.data % 1).any()


@pytest.mark.parametrize("converted", [False, True])
@pytest.mark.parametrize("side", [5, 12], ids=["rows or levels", "diagonals"])
@pytest.mark.parametrize(("entries", "vectors"), [(float, float), (complex, complex), (float, complex)])
def test_a_shuffled_matrix_gets_the_factors_of_the_original(entries, vectors, side, converted):
    A, b = general(entries, side)[0], random_vector(side**2, 2, vectors)
    order, instruments = shuffle(len(b)), Instruments(convert_first=converted)
    # r* = b is shuffled with the rows, so every inner product is the same.
    plain, result = (
        Solver(A[rows], "ilu", instruments=instruments).solve(b[rows]) for rows in (slice(None), order)
    )
    assert result.permuted and not plain.permuted
    assert_allclose(result.residuals[:4], plain.residuals[:4], rtol=1e-8)
    assert result.converged and residual(A, b, result.x) <= 1e-8


def test_every_method_takes_it(method):
    A, b = general()
    A = A[shuffle(len(b))]
    result = solve(A, b, method, M="ilu")
    assert result.permuted and result.iterations < 20 and residual(A, b, result.x) <= 1e-8


@pytest.mark.parametrize(
    "rows", [[[0, 1], [1, 0]], [[1, 1, 0], [1, 1, 3], [0, 2, 1]]], ids=["missing", "cancelled"]
)
def test_either_kind_of_zero_pivot_is_cured(rows):
    result = solve(rows, np.arange(1, len(rows) + 1), M="ilu")
    assert result.converged and result.permuted


def test_a_matrix_that_needs_no_permutation_is_not_matched(monkeypatch):
    monkeypatch.delattr(matching, "best_order")
    A = convection(12, wind=9)  # whose diagonal is not the greatest
    assert not solve(A, np.ones(144), M="ilu").permuted


def test_an_update_is_a_fresh_start():
    """The pattern stays the same, while the values call for no permutation, one, or another."""
    A, b = general()
    parts = [A, A[shuffle(len(b), 1)], A[shuffle(len(b), 2)]]
    union = scipy.sparse.csr_array(sum(abs(part) for part in parts)).sorted_indices()
    solver, places = Solver(A, "ilu"), union.nonzero()
    for step, which in enumerate([0, 1, 1, 2, 0], 1):
        union.data = step * parts[which][places]
        solver.update(union)
        result = solver.solve(b)
        assert result.converged and result.permuted == bool(which)
        assert_array_equal(result.x, solve(union, b, M="ilu").x)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[1, 0, 0], [1, 0, 0], [0, 1, 1]], "row 1 .*no diagonal entry, and no order .*singular.*Try Jacobi"),
        ([[0, 0], [0, 0]], "row 0 .*no order"),
        ([[1, 1], [1, 1]], "row 1 .*zero pivot, and permuting the rows did not help. Try Jacobi.*spilu"),
    ],
)
def test_if_it_still_fails_the_error_says_where_and_what_to_try(rows, message):
    with pytest.raises(ZeroPivot, match=message):
        solve(rows, np.ones(len(rows)), M="ilu")
