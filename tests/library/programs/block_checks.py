"""BAIJ matrices, and AIJ ones with a block size, against PETSc's own block preconditioners."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from petsc4py import PETSc

import pbicgsafe
from library.on_ranks import main
from library.programs.distributed import (
    BCGS,
    IS_LAST,
    REAL,
    WORLD,
    gathered,
    make_ksp,
    options,
    solved,
    to_baij,
    to_mat,
    to_vec,
)
from library.systems import convection, coupled, random_vector, residual
from pbicgsafe.errors import ZeroPivot

SCALAR = float if REAL else complex
A = coupled(3, SCALAR)
B = random_vector(A.shape[0], 0, SCALAR)


def both_forms(A):
    """The AIJ one does not store the zeros of its blocks."""
    single = A.tocsr()
    single.eliminate_zeros()
    return to_baij(A), to_mat(single, block=A.blocksize[0])


def run(mat, b=B, **settings):
    return pbicgsafe.solve(mat, to_vec(b, mat), **settings)


def check_the_product_uses_the_blocks_and_keeps_the_bits():
    expected = run(to_mat(A.tocsr(), own=to_baij(A).getLocalSize()[0]), maxiter=6).residuals
    for mat in both_forms(A):
        for product in ("auto", "csr", "ell"):
            result = run(mat, maxiter=6, product=product)
            assert result.product == product.replace("auto", "blocks")
            assert_array_equal(result.residuals, expected)


def check_ours_are_petscs_on_baij():
    for block in (2, 3, 5):
        A = coupled(block, SCALAR)
        b, forms = random_vector(A.shape[0]), both_forms(A)
        for ours, theirs in (("ilu", "bjacobi"), ("block-jacobi", "pbjacobi")):
            pc = PETSc.PC().create()
            pc.setType(theirs)
            expected = run(forms[0], b, M=pc)
            for mat in forms:
                result = run(mat, b, M=ours)
                assert residual(A, b, gathered(result.x)) <= 1e-8 and not result.permuted
                assert_allclose(result.residuals[:4], expected.residuals[:4], rtol=1e-8)


def check_jacobi_keeps_its_meaning():
    A = scipy.sparse.bsr_array(
        convection(12) + scipy.sparse.diags_array(np.linspace(0, 9, 144)), blocksize=(3, 3)
    )
    b, pc = random_vector(144), PETSc.PC().create()
    pc.setType("jacobi")
    assert_allclose(*(run(to_baij(A), b, M=M).residuals[:5] for M in ("jacobi", pc)))


def check_nearly_empty_blocks_are_not_padded_for_the_product():
    apart = scipy.sparse.csr_array(scipy.sparse.kron(convection(7), scipy.sparse.eye_array(3), "coo"))
    result = run(to_mat(apart, block=3), M="ilu")
    assert result.converged and result.product != "blocks"


def check_a_change_in_place_is_followed():
    for mat, fresh in zip(both_forms(A), both_forms(A), strict=True):
        solver = pbicgsafe.Solver(mat, "ilu")
        solver.solve(to_vec(B, mat))
        for each in (mat, fresh):
            each.getDiagonalBlock().scale(1.5)
        assert_array_equal(solver.solve(to_vec(B, mat)).residuals, run(fresh, M="ilu").residuals)


def check_reading_does_not_mark_the_matrix_as_changed():
    mat = to_baij(A)
    before = mat.stateGet(), mat.getDiagonalBlock().stateGet()
    assert run(mat, M="ilu").converged
    assert (mat.stateGet(), mat.getDiagonalBlock().stateGet()) == before


def check_a_rank_with_no_rows():
    mat = to_baij(A, own=A.shape[0] * IS_LAST)
    for M in ("ilu", "block-jacobi"):
        with pbicgsafe.Solver(mat, M) as solver:
            assert residual(A, B, gathered(solver.solve(to_vec(B, mat)).x)) <= 1e-8
            assert residual(A.T, B, gathered(solver.solve(to_vec(B, mat), trans="T").x)) <= 1e-8


def check_as_a_ksp_and_as_a_pc():
    for mat in both_forms(A):
        ksp = make_ksp(mat, "-ksp_pbicgsafe_pc block-jacobi")
        assert residual(A, B, solved(ksp, B)) <= 1e-9
        assert ksp.getPythonContext().result.product == "blocks"
        ksp = PETSc.KSP().create()
        ksp.setOperators(mat)
        with options(f"{BCGS} -pc_type python -pc_python_type pbicgsafe.PC -pc_pbicgsafe_type block-jacobi"):
            ksp.setFromOptions()
        assert residual(A, B, solved(ksp, B)) <= 1e-5


def check_a_singular_block_on_one_rank_is_raised_on_all():
    bad = A.copy()
    bad.data[-1] = 1
    with pytest.raises(ZeroPivot, match="rows 144 to 146"):
        run(to_baij(bad), M="block-jacobi")


def check_a_pipelined_solve_is_polled():
    result = run(to_baij(A), M="ilu", pipeline=True)
    assert result.converged and result.progress == ("polled" if WORLD.size > 1 else "none")


def check_nearly_empty_blocks_are_factored_only_to_pivot():
    cells = convection(7)
    for within, by_blocks in ((np.eye(4), False), (np.eye(4)[::-1], True)):
        A = scipy.sparse.kron(cells, within, format="csr")
        mat, b = to_mat(A, block=4), random_vector(A.shape[0])
        assert (pbicgsafe.ILU(mat).nnz > A.nnz) == by_blocks
        result = pbicgsafe.solve(mat, to_vec(b, mat), M="ilu")
        assert residual(A, b, gathered(result.x)) <= 1e-8 and not result.permuted


if __name__ == "__main__":
    main(globals())
