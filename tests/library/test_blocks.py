"""Matrices of small dense blocks: their product, block ILU(0) and block Jacobi."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from library.on_ranks import checks_of, outcome
from library.systems import convection, coupled, random_vector, residual, tridiagonal
from pbicgsafe import ILU, BlockJacobi, Solver, solve
from pbicgsafe.errors import UnfitPreconditioner, ZeroPivot

KINDS = [*((block, float, float) for block in range(2, 9)), (3, complex, complex), (3, float, complex)]
EVERY_KIND = pytest.mark.parametrize(("block", "entries", "vectors"), KINDS)
PROGRAM = "block_checks.py"


def textbook(A):
    """The product of the block ILU(0) factors, by Saad's Algorithm 10.4 on a dense copy."""
    block = A.blocksize[0]
    cells = A.shape[0] // block
    F = A.toarray().reshape(cells, block, cells, block).swapaxes(1, 2).copy()
    kept = F.any(axis=(2, 3))
    for i in range(cells):
        for k in np.flatnonzero(kept[i, :i]):
            F[i, k] = F[i, k] @ np.linalg.inv(F[k, k])
            F[i, k + 1 :] -= F[i, k] @ F[k, k + 1 :] * kept[i, k + 1 :, None, None]
    F, is_lower = F.swapaxes(1, 2).reshape(A.shape), np.kron(np.tri(cells, k=-1), np.ones((block, block)))
    return (F * is_lower + np.eye(len(F))) @ (F * (1 - is_lower))


def irregular(block, dtype):
    """Its pattern is not symmetric, and its elimination changes blocks off the diagonal."""
    A = coupled(block, dtype)
    extra = scipy.sparse.random_array((49, 49), density=0.1, rng=1)
    return scipy.sparse.bsr_array(
        A + scipy.sparse.kron(extra, np.full((block, block), 0.05)), blocksize=A.blocksize
    )


@EVERY_KIND
def test_the_product_has_the_bits_of_csr(block, entries, vectors):
    A = irregular(block, entries)
    b = random_vector(A.shape[0], 0, vectors)
    ours, plain = solve(A, b, maxiter=6), solve(A, b, maxiter=6, product="csr")
    assert (ours.product, plain.product) == ("blocks", "csr")
    assert_array_equal(ours.residuals, plain.residuals)
    assert_array_equal(ours.residuals, solve(A.tocsr(), b, maxiter=6).residuals)


@EVERY_KIND
def test_the_factors_are_the_textbooks_and_pivot_within_a_block(block, entries, vectors):
    A = irregular(block, entries)
    b, M, expected = random_vector(A.shape[0], 0, vectors), ILU(A), textbook(A)
    assert not coupled(block, entries).diagonal().any()
    assert_allclose(expected @ (M @ b), b, atol=1e-12)
    assert_allclose(expected.conj().T @ (M.H @ b), b, atol=1e-12)
    result = solve(A, b, M="ilu")
    assert residual(A, b, result.x) <= 1e-8 and not result.permuted
    assert_array_equal(result.x, solve(A, b, M=pickle.loads(pickle.dumps(M))).x)


@pytest.mark.parametrize("dtype", [float, complex])
def test_block_jacobi_inverts_the_diagonal_blocks(dtype):
    A = coupled(3, dtype)
    b, dense = random_vector(A.shape[0]), A.toarray()
    D = scipy.linalg.block_diag(*(dense[k : k + 3, k : k + 3] for k in range(0, len(b), 3)))
    assert_allclose(D @ (BlockJacobi(A) @ b), b, atol=1e-13)
    result = solve(A, b, M="block-jacobi")
    assert result.converged and result.preconditioner == "block-jacobi"
    assert_array_equal(result.x, solve(A, b, M=BlockJacobi(A)).x)


@pytest.mark.parametrize("M", ["jacobi", "ilut"])
def test_the_others_keep_their_meaning(M):
    A = scipy.sparse.bsr_array(
        convection(12) + scipy.sparse.diags_array(np.linspace(0, 9, 144)), blocksize=(3, 3)
    )
    b = random_vector(144)
    assert_array_equal(solve(A, b, M=M).residuals[:3], solve(A.tocsr(), b, M=M).residuals[:3])


def test_every_method(method):
    A = coupled(4)
    b = random_vector(A.shape[0])
    assert residual(A, b, solve(A, b, method, M="ilu").x) <= 1e-8


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (12, 12)])
def test_other_blocks_go_by_entries(shape):
    A, b = scipy.sparse.bsr_array(convection(12), blocksize=shape), random_vector(144)
    assert_array_equal(solve(A, b, M="ilu").x, solve(A.tocsr(), b, M="ilu").x)
    with pytest.raises(UnfitPreconditioner, match="needs square blocks of 2 to 8"):
        solve(A, b, M="block-jacobi")


@pytest.mark.parametrize("scale", [1, 1e-150, 1e150])
@pytest.mark.parametrize(
    "first", [[[0, 0], [0, 0]], [[1, 2], [0, 0]], [[0.1, 0.3], [0.7, 2.1]], [[1e-20, 0], [0, 1e-20]]]
)
def test_a_singular_block_leaves_it_to_the_permuted_ilu(first, scale):
    dense = scale * np.block([[np.array(first), np.eye(2)], [np.eye(2), 5 * np.eye(2)]])
    A = scipy.sparse.bsr_array(
        (dense.reshape(2, 2, 2, 2).swapaxes(1, 2).reshape(4, 2, 2), [0, 1, 0, 1], [0, 2, 4])
    )
    result = solve(A, A @ np.ones(4), M="ilu")
    assert result.converged and result.permuted


def test_units_within_a_block_do_not_make_it_singular():
    units = scipy.sparse.diags_array(np.tile([2.0**-40, 1], 49))
    A = coupled(2)
    scaled, b = scipy.sparse.bsr_array(units @ A @ units, blocksize=(2, 2)), random_vector(98)
    assert_allclose(units @ (BlockJacobi(scaled) @ (units @ b)), BlockJacobi(A) @ b)


def test_a_singular_block_is_named_and_a_refused_update_changes_nothing():
    A = coupled(3)
    b, bad = random_vector(A.shape[0]), A.copy()
    bad.data[(A.indices == 5) & (np.repeat(np.arange(49), np.diff(A.indptr)) == 5), 1] = 0
    solver = Solver(A, "block-jacobi")
    before = solver.solve(b).x
    with pytest.raises(ZeroPivot, match=r"Block Jacobi failed: the block of rows 15 to 17 .* singular"):
        solver.update(bad)
    assert_array_equal(solver.solve(b).x, before)


@pytest.mark.parametrize("M", [None, "ilu", "jacobi", "block-jacobi"])
def test_an_update_gives_the_bits_of_a_new_solver(M):
    def shifted(A):
        return scipy.sparse.bsr_array(A + 5 * scipy.sparse.eye_array(A.shape[0]), blocksize=A.blocksize)

    solver = Solver(shifted(coupled(3)), M, maxiter=5)
    same_indices = coupled(2, seed=5)
    for A in map(shifted, (coupled(3, seed=4), same_indices, irregular(2, float), coupled(3, complex))):
        solver.update(A)
        b = random_vector(A.shape[0])
        assert_array_equal(solver.solve(b).x, solve(A, b, M=M, maxiter=5).x)


def test_blocks_out_of_order_and_twice():
    A = coupled(3)
    order = np.concatenate(
        [np.r_[lo:hi, lo:hi][::-1] for lo, hi in zip(A.indptr, A.indptr[1:], strict=False)]
    )
    untidy = scipy.sparse.bsr_array((A.data[order] / 2, A.indices[order], 2 * A.indptr))
    b = random_vector(A.shape[0])
    assert_allclose(solve(untidy, b, M="ilu").residuals[:4], solve(A, b, M="ilu").residuals[:4], rtol=1e-9)
    assert_array_equal(untidy.indices, A.indices[order])


@pytest.mark.parametrize("index", [-1, 49])
def test_a_block_outside_the_matrix_is_refused(index):
    A = coupled(3)
    A.indices = A.indices.copy()
    A.indices[7] = index
    with pytest.raises(ValueError, match="index"):
        solve(A, np.ones(A.shape[0]))


def test_threads_share_out_whole_blocks():
    A = scipy.sparse.bsr_array(tridiagonal(3 * 90_001), blocksize=(3, 3))
    b = random_vector(A.shape[0])
    assert_array_equal(solve(A, b, maxiter=3, threads=3).x, solve(A.tocsr(), b, maxiter=3, threads=1).x)


@pytest.mark.ranks
@pytest.mark.parametrize("check", checks_of(PROGRAM))
@pytest.mark.parametrize("ranks", [1, 3])
def test_on_ranks(ranks, check):
    outcome(PROGRAM, ranks, check)
