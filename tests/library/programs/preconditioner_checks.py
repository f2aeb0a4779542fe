"""Our Jacobi and ILU(0) on PETSc's matrices, through `solve` and the KSP, against PETSc's own."""

import itertools
import warnings
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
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
    to_mat,
    to_shell,
    to_vec,
)
from library.systems import convection, general, indefinite, neumann, random_vector, residual, tridiagonal
from pbicgsafe import Solver, solve
from pbicgsafe.engine.vectors import Vectors

A, B = general(float if REAL else complex)
A = scipy.sparse.csr_array(A @ scipy.sparse.diags_array(10 ** random_vector(len(B), 4)))
WIDER = scipy.sparse.csr_array(A + 0.01 * tridiagonal(len(B)) @ A)
PETSCS = {"jacobi": "jacobi", "ilu": "bjacobi"}


def history(mat, M, **settings):
    if M in ("petsc jacobi", "petsc ilu"):
        kind, M = PETSCS[M.split()[1]], PETSc.PC().create(WORLD)
        M.setType(kind)
    return solve(mat, to_vec(B, mat), M=M, **settings).residuals


def check_they_are_petscs():
    for mat in (to_mat(A), to_mat(WIDER), to_mat(A, own=len(B) * IS_LAST)):
        for name in PETSCS:
            for settings in ({}, {"pipeline": True}, {"product": "petsc"}, {"method": "bicgstab"}):
                ours, theirs = (history(mat, M, maxiter=5, **settings) for M in (name, f"petsc {name}"))
                assert_allclose(ours, theirs, rtol=1e-6, atol=1e-12)


def check_other_types_of_matrix():
    for name in PETSCS:
        expected = history(to_mat(A), name, maxiter=4)
        assert_allclose(history(to_mat(A).convert("baij", PETSc.Mat()), name, maxiter=4), expected, rtol=1e-7)
        assert history(to_mat(A).convert("dense", PETSc.Mat()), name)[-1] <= 1e-8
        with pytest.raises(ValueError, match="needs entries"):
            history(to_shell(to_mat(A)), name)


def check_a_zero_pivot_is_named_on_every_rank_and_costs_nothing():
    mat, spoiled = to_mat(WIDER), 2 * WIDER
    spoiled.data[spoiled.indptr[-2] :] = 0
    b, solver = to_vec(B, mat), Solver(mat, "ilu")
    with pytest.raises(ValueError, match=f"row {len(B) - 1} .*zero pivot.*Try"):
        solver.update(to_mat(spoiled))
    assert_array_equal(gathered(solver.solve(b).x), gathered(solve(mat, b, M="ilu").x))

    ksp = make_ksp(to_mat(spoiled), "-ksp_pbicgsafe_pc ilu")
    with warnings.catch_warnings(record=True, action="always") as caught:
        solved(ksp, B)
    assert ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
    assert [f"row {len(B) - 1} " in str(each.message) for each in caught] == [True] * (not WORLD.rank)
    ksp.setErrorIfNotConverged(True)
    with pytest.raises((PETSc.Error, ValueError)) as raised:
        solved(ksp, B)
    assert "zero pivot" in f"{raised.value} {raised.value.__cause__}"


def check_each_rank_permutes_its_own_block():
    mat, order = to_mat(A), np.arange(len(B))
    first = mat.getOwnershipRanges()[-2]
    order[first:] = order[first:][::-1]  # on the last rank alone
    shuffled, solver = to_mat(A[order]), Solver(mat, "ilu")
    plain = solver.solve(to_vec(B, mat))
    solver.update(shuffled)
    result = solver.solve(to_vec(B[order], mat))
    assert result.converged and result.permuted and not plain.permuted
    assert_allclose(result.residuals[:4], plain.residuals[:4], rtol=1e-6)

    ksp, x = make_ksp(shuffled, "-ksp_pbicgsafe_pc ilu"), mat.createVecRight()
    assert residual(A, B, solved(ksp, B[order])) <= 1e-9 and ksp.getPythonContext().result.permuted
    ksp.solveTranspose(to_vec(B, mat), x)
    assert residual(A[order].T, B, gathered(x)) <= 1e-9
    ksp.setOperators(mat)
    assert residual(A, B, solved(ksp, B)) <= 1e-9 and not ksp.getPythonContext().result.permuted


def check_ranks_must_name_the_same():
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="M must be the same on every rank"):
            history(to_mat(A), "ilu" if IS_LAST else "jacobi")


def check_a_kept_solver_follows_values_and_pattern():
    for name in (*PETSCS, None):
        for product in ("auto", "ell", "diagonals", "petsc"):
            mat = to_mat(A)
            b, solver = to_vec(B, mat), Solver(mat, name, product=product, maxiter=30)
            mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            for column in (1, 12, len(B) - 1, 3, len(B) - 1):  # new values, and new places on one rank alone
                solver.solve(b)
                mat.scale(1.5)
                if not WORLD.rank:
                    mat.setValue(0, column, 0.01)
                mat.assemble()
                expected = solve(mat, b, M=name, product=product, maxiter=30)
                assert_array_equal(solver.solve(b).residuals, expected.residuals)


def check_new_values_bind_nothing_again():
    texts = "-pc_type bjacobi", "-ksp_pbicgsafe_pc ilu", "-ksp_pbicgsafe_pc jacobi"
    for text, singular in itertools.product(texts, (False, True)):
        mat = to_mat(A)
        if singular:
            mat.setNullSpace(PETSc.NullSpace().create(constant=True, comm=WORLD))
        ksp = make_ksp(mat, f"{text} -ksp_pbicgsafe_product diagonals -ksp_max_it 3")
        solved(ksp, B)
        with mock.patch.object(Vectors, "bind_span", side_effect=AssertionError):
            mat.shift(0.01)
            x = solved(ksp, B)
        assert_array_equal(x, solved(make_ksp(mat, f"{text} -ksp_max_it 3"), B))


def check_a_conversion_in_mid_solve_changes_no_bit():
    matrix = convection(100, 0.05)
    order = np.arange(10_000)
    order[:3000] = np.random.default_rng(0).permutation(3000)  # so that the ranks choose unlike storages
    for mat in (to_mat(matrix), to_mat(matrix[order][:, order])):
        b = to_vec(random_vector(10_000), mat)
        for settings in ({}, {"M": "ilu"}, {"pipeline": True}, {"M": "ilu", "pipeline": True}):
            converted, plain = (
                solve(mat, b, maxiter=40, product=each, **settings) for each in ("auto", "csr")
            )
            assert converted.product != "csr" and plain.product == "csr"
            assert_array_equal(converted.residuals, plain.residuals)


def check_the_ksp_builds_them_from_the_preconditioning_matrix():
    def ksp_history(text, operator, transposed):
        ksp = make_ksp(operator, f"{text} -ksp_max_it 3")
        ksp.setOperators(operator, P := to_mat(WIDER))
        ksp.setConvergenceHistory()
        for _ in range(2):
            (ksp.solveTranspose if transposed else ksp.solve)(to_vec(B, P), P.createVecRight())
            P.shift(0.3)
        return ksp.getConvergenceHistory()

    for name, petscs in PETSCS.items():
        for operator, transposed in ((to_mat(A), False), (to_shell(to_mat(A)), False), (to_mat(A), True)):
            ours = ksp_history(f"-ksp_pbicgsafe_pc {name}", operator, transposed)
            assert_allclose(ours, ksp_history(f"-pc_type {petscs}", operator, transposed), rtol=1e-4)


def check_the_ksp_reuses_them_if_asked():
    for name in PETSCS:
        text = f"-ksp_pbicgsafe_pc {name} -ksp_max_it 3"
        ksp, lagging = make_ksp(mat := to_mat(A), text), make_ksp(mat, text)
        solved(ksp, B)
        ksp.getPC().setReusePreconditioner(True)
        mat.shift(0.5)
        lagging.setOperators(mat, to_mat(A))
        assert_array_equal(reused := solved(ksp, B), solved(lagging, B))
        ksp.getPC().setReusePreconditioner(False)
        assert_array_equal(renewed := solved(ksp, B), solved(make_ksp(mat, text), B))
        assert not np.allclose(reused, renewed)


def check_the_ksp_removes_a_null_space():
    matrix, constants = neumann(12), PETSc.NullSpace().create(constant=True, comm=WORLD)
    mat = to_mat(matrix)
    mat.setNullSpace(constants)
    mat.setTransposeNullSpace(constants)
    for name in PETSCS:
        x = solved(make_ksp(mat, f"-ksp_pbicgsafe_pc {name}"), B)
        assert residual(matrix, B - B.mean(), x) <= 1.001e-9 and abs(x.mean()) < 1e-12


def check_the_ksp_in_code_and_bad_options():
    ksp = PETSc.KSP().createPython(pbicgsafe.KSP(pc="ilu"), WORLD)
    ksp.setOperators(to_mat(A))
    assert residual(A, B, solved(ksp, B)) <= 1e-5 and ksp.getIterationNumber() < 20
    assert ksp.getPC().getType() == "none"
    for text, message in (("ilu -pc_type sor", "Choose one"), ("sor", "Unknown preconditioner")):
        with pytest.raises((PETSc.Error, ValueError)) as caught:
            solved(make_ksp(to_mat(A), f"-ksp_pbicgsafe_pc {text}"), B)
        assert message in f"{caught.value} {caught.value.__cause__}"


def check_ilut_and_auto():
    hard, b = to_mat(indefinite(32)), random_vector(32**2)
    assert not solve(hard, to_vec(b, hard), M="ilu", maxiter=100).converged
    for name in ("ilut", "auto"):
        result, ksp = (
            solve(hard, to_vec(b, hard), M=name),
            make_ksp(hard, f"-ksp_pbicgsafe_pc {name} -ksp_divtol 1e30 -ksp_rtol 1e-7"),
        )
        assert result.converged and residual(indefinite(32), b, gathered(result.x)) <= 1e-8
        assert residual(indefinite(32), b, solved(ksp, b)) <= 1.02e-7 and ksp.is_converged
        for each in (result, ksp.getPythonContext().result):
            (chosen,) = set(WORLD.allgather(each.preconditioner))
            # By blocks it has a plateau, during which "auto" may move on.
            assert chosen == {"auto": "lu"}.get(name, name) or (name == "auto" and WORLD.size > 1)
    shell = to_shell(to_mat(general(float if REAL else complex)[0]))
    assert solve(shell, to_vec(B, shell), M="auto").preconditioner == "none"


def check_objects_are_kept_while_a_changes():
    for name, make in (("ilu", pbicgsafe.ILU), ("jacobi", pbicgsafe.Jacobi)):
        mat = to_mat(A)
        with Solver(mat, make(mat)) as solver:
            assert_array_equal(solver.solve(to_vec(B, mat)).residuals, history(mat, name))
            mat.shift(1.0)
            kept = solver.solve(to_vec(B, mat))
        assert_array_equal(kept.residuals, history(mat, make(to_mat(A))))
        assert kept.preconditioner == name and kept.residuals[1] != history(mat, name)[1]
    with pytest.raises(ValueError, match="rows on this rank"):
        history(to_mat(A), pbicgsafe.ILU(to_mat(convection(5))))


def check_petscs_solvers_take_ours():
    def iterations(matrix, text):
        ksp = PETSc.KSP().create(WORLD)
        ksp.setOperators(mat := to_mat(matrix))
        with options(f"-ksp_rtol 1e-10 {text}"):
            ksp.setFromOptions()
        ksp.solve(to_vec(B, mat), mat.createVecRight())
        return ksp.its if ksp.is_converged else ksp.reason

    ours, plain = "-pc_type python -pc_python_type pbicgsafe.PC", general(float if REAL else complex)[0]
    for solver in ("-ksp_type gmres", "-ksp_type bicg"):
        assert iterations(plain, f"{solver} {ours}") == iterations(plain, f"{solver} -pc_type bjacobi") > 0
    assert iterations(plain, f"{ours} -pc_pbicgsafe_type jacobi") == iterations(plain, "-pc_type jacobi")
    assert 0 < iterations(plain, f"{ours} -pc_pbicgsafe_drop 1e-3") < iterations(plain, ours)
    with warnings.catch_warnings(action="ignore"):
        assert iterations(0 * plain, ours) == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED


main(globals())
