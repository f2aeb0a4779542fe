"""Multigrid, LU and many right-hand sides on PETSc's matrices."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from petsc4py import PETSc

import pbicgsafe
from library.on_ranks import main
from library.programs.distributed import (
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
from library.systems import mesh, random_vector, residual, stokes, with_hubs
from pbicgsafe import Solver, solve
from pbicgsafe.errors import OverBudget, UnfitPreconditioner
from pbicgsafe.frontends import petsc_parallel

A, B = mesh(60) * (1 if REAL else 1 + 0.5j), random_vector(3600) + 1
HAS_LU = WORLD.size == 1 or any(map(PETSc.Sys.hasExternalPackage, petsc_parallel.SOLVERS))
NAMES = ("amg", "lu") if HAS_LU else ("amg",)


def assert_quick(matrix, solver, mat, trans="N", b=B):
    result = solver.solve(to_vec(b, mat), trans=trans)
    assert (
        result.iterations <= 14
        and residual(matrix.T if trans == "T" else matrix, b, gathered(result.x)) <= 1e-8
    )
    return result


def to_columns(values, mat, kind="dense"):
    own = scipy.sparse.csr_array(values[slice(*mat.getOwnershipRange())])
    csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    return PETSc.Mat().createAIJ((mat.getSizes()[0], (None, values.shape[1])), csr=csr).convert(kind)


def check_they_solve_transposed_too_and_follow_an_update():
    for name in NAMES:
        solver = Solver(mat := to_mat(A, own=3600 // max(1, WORLD.size - 1) * (WORLD.rank != 1)), name)
        for shift in (0, 0.5):
            mat.shift(shift)
            for trans in "NT":
                result = assert_quick(A + shift * scipy.sparse.eye_array(3600), solver, mat, trans)
                assert result.preconditioner == name
    assert not [name for name in PETSc.Options().getAll() if "pbicgsafe" in name]


def check_multigrid_keeps_its_levels_for_new_values():
    solver = Solver(to_mat(A), "amg")

    def structure():
        own = solver._driver.operators.own
        return own.pc.getMGInterpolation(1).id if WORLD.size > 1 else id(own.transfers[0][0])

    before = structure()
    solver.update(mat := to_mat(-3 * A))
    assert_quick(-3 * A, solver, mat)
    assert structure() == before
    blocks = scipy.sparse.kron(mesh(20), [[2.0, 1], [0.5, 2]], "bsr")
    solver.update(mat := to_baij(blocks))
    assert_quick(blocks, solver, mat, b=B[:800])


def check_multigrid_where_there_is_nothing_to_coarsen_or_no_mesh():
    solver = Solver(mat := to_mat(dominant := A + 100 * scipy.sparse.eye_array(3600)), "amg")
    assert_quick(dominant, solver, mat)
    solver.update(mat := to_mat(A))
    assert_quick(A, solver, mat)
    hubs = with_hubs(3600)
    mat = to_mat(hubs)
    assert pbicgsafe.AMG(mat).nnz < 6 * hubs.nnz
    assert solve(mat, to_vec(B, mat), M="amg", maxiter=200).converged


def check_a_pc_that_is_set_up_again_frees_what_it_had_before():
    pc, held = PETSc.PC().createPython(context := pbicgsafe.PC("amg"), WORLD), []
    for side in (20, 21, 22) if WORLD.size > 1 else ():
        pc.reset()
        pc.setOperators(to_mat(mesh(side)))
        pc.setUp()
        held.append(context._frozen.data.pc.getOperators()[1])
    assert not held or held[0].refcount == 1 < held[-1].refcount


def check_the_ksp_the_pc_and_the_frozen_forms():
    for name in NAMES:
        mat = to_mat(A)
        ours, theirs = make_ksp(mat, f"-ksp_pbicgsafe_pc {name}"), PETSc.KSP().create(WORLD)
        theirs.setOperators(mat)
        with options(
            f"-ksp_type bicg -ksp_rtol 1e-11 -pc_type python -pc_python_type pbicgsafe.PC -pc_pbicgsafe_type {name}"
        ):
            theirs.setFromOptions()
        for ksp in (ours, theirs):
            assert residual(A, B, solved(ksp, B)) <= 1e-8 and ksp.its <= 30
        frozen = {"amg": pbicgsafe.AMG, "lu": pbicgsafe.LU}[name](P := to_mat(A))
        P.zeroEntries()
        x, y = np.random.default_rng(WORLD.rank).standard_normal((2, frozen.shape[0]))
        assert WORLD.allreduce(y @ (frozen @ x)) == pytest.approx(WORLD.allreduce(x @ (frozen.T @ y)))
        assert frozen.nnz and assert_quick(A, Solver(mat, frozen), mat).preconditioner == name


def check_lu_takes_a_matrix_whose_blocks_are_singular_or_says_what_it_lacks():
    mat, b = to_mat(saddle := stokes(20)), B[:1200]
    if HAS_LU:
        for M in ("lu", "auto"):
            assert residual(saddle, b, gathered(solve(mat, to_vec(b, mat), M=M).x)) <= 1e-8
    else:
        with pytest.raises(UnfitPreconditioner, match="needs a PETSc with a parallel direct solver"):
            Solver(mat, "lu")


def check_the_budget():
    for name in NAMES:
        with pytest.raises(OverBudget, match="budget is 10 kB"):
            Solver(to_mat(A), name, memory_budget=1e4)
    with pytest.raises(PETSc.Error) as caught:
        solved(make_ksp(to_mat(A), "-ksp_pbicgsafe_pc amg -ksp_pbicgsafe_memory_budget 1e4"), B)
    assert isinstance(caught.value.__cause__, OverBudget)


def check_auto_takes_multigrid_for_a_fine_mesh_whatever_a_monitor_does():
    mat, b = to_mat(fine := mesh(300, wind=0.003)), np.ones(90_000)
    result = solve(mat, to_vec(b, mat), M="auto", monitor=(lambda *_: None) if IS_LAST else None)
    assert (
        result.preconditioner in NAMES
        and result.iterations < 80
        and residual(fine, b, gathered(result.x)) <= 1e-8
    )
    return result.iterations


def check_many_right_hand_sides():
    mat, values = to_mat(small := mesh(12)), random_vector(432).reshape(144, 3)
    values[5, 1] = np.nan
    solver = Solver(mat, "ilu")
    for kind, trans, guess in (("dense", "N", None), ("aij", "T", to_columns(np.ones((144, 3)), mat))):
        result = solver.solve(to_columns(values, mat, kind), guess, trans)
        assert [each.reason for each in result.columns] == ["converged", "non_finite", "converged"]
        assert result.x.getSize() == (144, 3) and not result.converged
        for number in (0, 2):
            assert_array_equal(
                x := gathered(result.x.getColumnVector(number)), gathered(result.columns[number].x)
            )
            assert residual(small.T if trans == "T" else small, values[:, number], x) <= 1e-8


def check_bad_matrices_of_right_hand_sides_are_refused_on_every_rank():
    solver = Solver(mat := to_mat(mesh(12)))
    good, other = to_columns(np.ones((144, 3)), mat), to_columns(np.ones((144, 2)), mat)
    for b, x0, words in (
        (to_mat(mesh(5)), None, "rows, but A has"),
        (good, other if IS_LAST else good, "x0 has shape"),
        (good, mat.createVecLeft(), "x0 must be a PETSc.Mat"),
        *[(other if IS_LAST else good, None, "right-hand sides must be the same")] * (WORLD.size > 1),
    ):
        with pytest.raises((TypeError, ValueError), match=words):
            solver.solve(b, x0)
    assert solver.solve(good).converged


main(globals())
