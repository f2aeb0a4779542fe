"""Transposed solves on PETSc's matrices, through a `Solver` and the KSP."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from petsc4py import PETSc

import pbicgsafe
from library.on_ranks import main
from library.programs.distributed import (
    IS_LAST,
    OURS,
    REAL,
    WORLD,
    gathered,
    make_ksp,
    options,
    solved,
    to_baij,
    to_mat,
    to_shell,
    to_vec,
)
from library.systems import coupled, general, random_vector, residual
from pbicgsafe.errors import NoTranspose
from pbicgsafe.preconditioners import ilu

SCALAR = float if REAL else complex
A, B = general(SCALAR)
A = scipy.sparse.csr_array(A + scipy.sparse.eye_array(144, k=100) / 5)  # so a rank's neighbours differ in Aᵀ


def petscs(kind):
    pc = PETSc.PC().create()
    pc.setType(kind)
    return pc


def check_it_is_the_solve_of_the_transposed_matrix():
    mat = to_mat(A)
    for trans, other in (("T", A.T.tocsr()), ("H", A.conj().T.tocsr())):
        for make in (lambda: None, lambda: "jacobi", lambda: "ilu", lambda: petscs("bjacobi")):
            for product in ("auto", "ell", "petsc"):
                solver, b = pbicgsafe.Solver(mat, make(), product=product), to_vec(B, mat)
                before, result = solver.solve(b), solver.solve(b, trans=trans)
                assert residual(other, B, gathered(result.x)) <= 1e-8
                assert (result.product == "petsc") == (product == "petsc")
                assert_allclose(
                    result.residuals[:5], pbicgsafe.solve(to_mat(other), b, M=make()).residuals[:5]
                )
                assert_array_equal(gathered(solver.solve(b).x), gathered(before.x))
                assert_array_equal(gathered(b), B)


def check_blocks():
    A = coupled(3, SCALAR)
    b, other = random_vector(A.shape[0]), to_baij(A.T)
    for mat in (to_baij(A), to_mat(A.tocsr(), block=3)):
        for M in ("ilu", "block-jacobi"):
            result = pbicgsafe.Solver(mat, M).solve(to_vec(b, mat), trans="T")
            assert result.product == "blocks" and residual(A.T, b, gathered(result.x)) <= 1e-8
            assert_allclose(result.residuals[:4], pbicgsafe.solve(other, to_vec(b, mat), M=M).residuals[:4])


def check_a_matrix_as_the_preconditioner():
    mat, inverse = to_mat(A), to_mat(scipy.sparse.csr_array(np.linalg.inv(A.toarray())))
    assert pbicgsafe.Solver(mat, inverse).solve(to_vec(B, mat), trans="T").iterations == 1


def check_a_ksp_factors_once_for_both_and_follows_the_matrix():
    mat, calls, factored = to_mat(A), [], ilu.factored
    ksp, x = make_ksp(mat, "-ksp_pbicgsafe_pc ilu"), mat.createVecRight()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ilu, "factored", lambda *given: calls.append(given) or factored(*given))
        for step in range(1, 4):
            mat.shift(1)
            now = A + step * scipy.sparse.eye_array(144)
            assert residual(now, B, solved(ksp, B)) <= 1e-9
            ksp.solveTranspose(to_vec(B, mat), x)
            result = ksp.getPythonContext().result
            assert residual(now.T, B, gathered(x)) <= 1e-9 and not result.restarts
            assert result.product != "petsc" and len(calls) == step


def check_a_matrix_that_changes_its_type_in_place_is_followed():
    for first, second in itertools.permutations(("aij", "baij", "dense"), 2):
        mat = to_mat(A).convert(first)
        solver, b = pbicgsafe.Solver(mat), to_vec(B, mat)
        mat.convert(second)
        for step in range(1, 3):
            mat.shift(1)
            result = solver.solve(b, trans="T")
            now = A + step * scipy.sparse.eye_array(144)
            assert residual(now.T, B, gathered(result.x)) <= 1e-8 and not result.restarts, (first, second)


def check_a_time_stepper_takes_its_gradient_through_us():
    """Of B·u after three steps of backward Euler for u' = -A u, with respect to the first u."""
    mat, step, ts = to_mat(-A), 0.25, PETSc.TS().create()
    ts.setTimeStep(step)
    ts.setRHSFunction(lambda _, time, u, rate: mat.mult(u, rate))
    ts.setRHSJacobian(lambda _, time, u, jacobian, __: mat.copy(jacobian), mat.copy())
    with options(
        f"{OURS} -ksp_pbicgsafe_pc ilu -ksp_rtol 1e-12 -ts_type beuler -ts_max_steps 3"
        " -ts_exact_final_time stepover -ts_save_trajectory -ts_trajectory_type memory"
    ):
        ts.setFromOptions()
        ts.solve(to_vec(B, mat))
    ts.setCostGradients(gradient := to_vec(B, mat))
    ts.adjointSolve()
    back = np.linalg.inv(np.eye(144) + step * A.toarray()).T
    assert_allclose(gathered(gradient), back @ back @ back @ B, atol=1e-9)
    assert ts.getSNES().getKSP().getPythonContext().result.preconditioner == "ilu"


class OneWay:
    def apply(self, _, x, y):
        x.copy(y)


def check_an_operator_with_no_transpose_is_named():
    mat = to_mat(A)
    lacking = PETSc.PC().createPython(OneWay())
    for solver, name in (
        (pbicgsafe.Solver(to_shell(mat)), "Matrix type python"),
        (pbicgsafe.Solver(mat, lacking), "PC of type python"),
    ):
        with pytest.raises(NoTranspose, match=f"has no transpose. PETSc says: .*{name}"):
            solver.solve(to_vec(B, mat), trans="T")
        assert solver.solve(to_vec(B, mat)).converged


def check_the_ranks_must_agree():
    mat = to_mat(A)
    solver = pbicgsafe.Solver(mat)
    with pytest.raises(ValueError, match="trans must be 'N'"):
        solver.solve(to_vec(B, mat), trans="C" if IS_LAST else "T")
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="trans must be the same on every rank"):
            solver.solve(to_vec(B, mat), trans="N" if IS_LAST else "T")


if __name__ == "__main__":
    main(globals())
