"""The KSP under the habits of real programs: Dirichlet rows, tests of their own, zero right-hand sides, logs."""

import ctypes

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from petsc4py import PETSc

from library.on_ranks import main
from library.programs.distributed import (
    BCGS,
    WORLD,
    gathered,
    make_ksp,
    options,
    solved,
    to_mat,
    to_shell,
    to_vec,
)
from library.systems import convection, neumann, norm, random_vector, residual, tridiagonal
from pbicgsafe import METHODS, Solver, solve
from pbicgsafe.engine import petsc as interface

REASON = PETSc.KSP.ConvergedReason
FORMS = (*(f"-ksp_pbicgsafe_method {name}" for name in METHODS), "-ksp_pbicgsafe_pipeline")


def grid(side):
    return convection(side, 0.3)


def check_dirichlet_rows():
    """`zeroRows` empties the last of the halo's columns, whose value is still sent."""
    A, b, row = grid(64), random_vector(4096), np.arange(4096)
    edge = np.isin(row % 64, (0, 63)) | np.isin(row // 64, (0, 63))
    expected = scipy.sparse.diags_array(1.0 - edge) @ A + scipy.sparse.diags_array(1.0 * edge)
    for text in ("-pc_type none", "-ksp_pbicgsafe_pc jacobi", "-ksp_pbicgsafe_pc ilu"):
        mat = to_mat(A)
        kept, (first, end) = make_ksp(mat, text), mat.getOwnershipRange()
        solved(kept, b)
        mat.zeroRows(row[first:end][edge[first:end]].astype(PETSc.IntType))
        for ksp in (kept, make_ksp(mat, text)):
            assert residual(expected, b, solved(ksp, b)) <= 1e-9 and ksp.is_converged
    if WORLD.size > 1:
        neighbours = (WORLD.rank > 0) + (WORLD.rank < WORLD.size - 1)
        assert len(interface.remote_block(mat)[1]) == 64 * neighbours


def check_an_array_of_another_length_never_reaches_petsc():
    forest = PETSc.SF().create(WORLD)
    forest.setGraph(5, None, [[WORLD.rank, place] for place in range(3)])
    for roots, leaves in ((5, 2), (5, 4), (4, 3), (6, 3)):
        with pytest.raises(RuntimeError, match="PETSc states"):
            interface.broadcast(forest, np.zeros(roots, PETSc.ScalarType), np.zeros(leaves, PETSc.ScalarType))
    with pytest.raises(RuntimeError, match="bytes in a number"):
        interface.broadcast(forest, np.zeros(5, PETSc.ScalarType), np.zeros(3, np.float32))
    leaves = np.zeros(3, PETSc.ScalarType)
    for step in interface.broadcast(forest, np.arange(5, dtype=PETSc.ScalarType), leaves):
        step()
    assert_array_equal(leaves, [0, 1, 2])


def check_a_test_sees_the_x_of_its_norm():
    A, b = grid(31), random_vector(961)
    for form in FORMS:
        for trust in ("true", "false"):
            mat, seen = to_mat(A), []
            ksp = make_ksp(mat, f"-pc_type bjacobi {form} -ksp_pbicgsafe_trust_recurrence {trust}")

            def test(ksp, iteration, given, mat=mat, seen=seen):
                x = gathered(ksp.buildSolution(mat.createVecRight()))
                seen.append(
                    (iteration, ksp.getIterationNumber(), given, ksp.getResidualNorm(), norm(b - A @ x))
                )
                return REASON.CONVERGED_RTOL if given <= 1e-9 * norm(b) else None

            ksp.setConvergenceTest(test)
            assert residual(A, b, solved(ksp, b)) <= 1.01e-9 and ksp.is_converged, form
            iterations, numbers, given, norms, true = np.transpose(seen)
            assert iterations.tolist() == numbers.tolist() == list(range(ksp.getIterationNumber() + 1))
            assert_array_equal(given, norms)
            assert_allclose(given, true, rtol=1e-2)


def check_a_preconditioner_that_asks_for_x_spoils_nothing():
    class Asking:
        def apply(self, pc, x, y):
            ksp.buildSolution(y)
            x.copy(y)

    A, b = grid(15), random_vector(225)
    for form in FORMS:
        ksp = make_ksp(to_mat(A), f"-pc_type python {form} -ksp_pbicgsafe_trust_recurrence")
        ksp.getPC().setPythonContext(Asking())
        assert residual(A, b, solved(ksp, b)) <= 1.01e-9 and ksp.is_converged


def check_tests_that_keep_state():
    def tenfold(norms):
        return REASON.CONVERGED_RTOL if len(norms) > 1 and norms[-1] < norms[-2] / 10 else None

    def stalled_or_small(norms):
        if len(norms) > 1 and norms[-1] == pytest.approx(norms[-2], rel=1e-4):
            return REASON.DIVERGED_BREAKDOWN
        return REASON.CONVERGED_RTOL if norms[-1] < 1e-7 else None

    def ninth_call(norms):
        return REASON.CONVERGED_ITS if len(norms) == 9 else None

    A, b = grid(30), random_vector(900)
    for rule in (tenfold, stalled_or_small, ninth_call):
        for form in (BCGS, *FORMS):
            ksp, norms = make_ksp(to_mat(A), f"-pc_type bjacobi {form}"), []
            ksp.setConvergenceTest(lambda _, i, r, norms=norms, rule=rule: norms.append(r) or rule(norms))
            x = solved(ksp, b)
            assert ksp.is_converged and len(norms) == ksp.getIterationNumber() + 1, (rule, form)
            assert norm(b - A @ x) == pytest.approx(norms[-1], rel=0.01, abs=1e-12)


class Lying:
    """A matrix whose third product is wrong, which parts the recurrence from the truth."""

    def __init__(self, mat):
        self.inner, self.calls = mat, 0

    def mult(self, _, x, y):
        self.inner.mult(x, y)
        self.calls += 1
        y.scale(1 + 1e-3 * (self.calls == 3))


def check_a_test_is_asked_again_only_if_its_norm_was_wrong():
    A, b = grid(12), random_vector(144)
    for second in (None, REASON.DIVERGED_DTOL):
        mat, asked = to_mat(A), []
        ksp = make_ksp(PETSc.Mat().createPython(mat.getSizes(), Lying(mat), WORLD).setUp())

        def test(_, iteration, given, asked=asked, second=second):
            asked.append(iteration)
            if asked.count(iteration) > 1:
                assert given > 1e-6
                return second
            return REASON.CONVERGED_ATOL if given < 1e-6 else None

        ksp.setConvergenceTest(test)
        x = solved(ksp, b)
        assert len(asked) == len(set(asked)) + 1
        assert ksp.getConvergedReason() == (second or REASON.CONVERGED_ATOL)
        assert second or norm(b - A @ x) < 1e-6


def check_a_zero_right_hand_side_is_solved_from_the_guess():
    """That finds the steady state of a Markov chain."""
    rates = convection(6, 0.3)
    rates.data = np.random.default_rng(0).uniform(0.5, 1.5, rates.nnz)
    chain = scipy.sparse.csr_array(rates - scipy.sparse.diags_array(rates.sum(axis=0)))
    for A in (scipy.sparse.csr_array([[-1.0, 2], [1, -2]]), chain):
        guess, steady = np.full(A.shape[0], 1 / A.shape[0]), scipy.linalg.null_space(A.toarray())[:, 0]
        for form in (BCGS, *FORMS):
            ksp = make_ksp(to_mat(A), f"-pc_type none -ksp_initial_guess_nonzero {form}")
            assert_allclose(solved(ksp, 0 * guess, guess), steady / steady.sum(), atol=1e-8, err_msg=form)
            assert ksp.is_converged
            assert not solved(ksp, 0 * guess, 0 * guess).any() and ksp.is_converged
        mat = to_mat(A)
        assert not gathered(solve(mat, to_vec(0 * guess, mat), x0=to_vec(guess, mat)).x).any()


def check_an_inner_solver_with_an_absolute_tolerance():
    A = grid(20)
    for size in (1e6, 1e-6, 1e30):
        b = size * random_vector(400) / 20
        inner = f"-pc_type ksp -ksp_pc_type none -ksp_ksp_rtol 1e-3 -ksp_ksp_atol {1e-6 * size}"
        for form in ("", "-ksp_pbicgsafe_pipeline"):
            with options(inner):
                ksp = make_ksp(to_mat(A), f"-ksp_rtol 1e-5 {form}")
                assert residual(A, b, solved(ksp, b)) <= 1e-5 and ksp.is_converged
            assert ksp.getIterationNumber() <= 4


def check_a_tolerance_below_rounding_is_met_as_bcgs_meets_it():
    A = 1e3 * tridiagonal(400, -1.0, 2.0, -1.0) + scipy.sparse.eye_array(400)
    A, b = scipy.sparse.csr_array(scipy.sparse.block_diag([A, grid(10)])), np.ones(500)
    for mat in (to_mat(A), to_shell(to_mat(A))):
        for rtol in (1e-14, 1e-17, 1e-30):
            for form in ("", "-ksp_pbicgsafe_pipeline", "-ksp_pbicgsafe_method bicgstab", BCGS):
                ksp = make_ksp(to_mat(A), f"-pc_type bjacobi -ksp_rtol {rtol} {form}")
                ksp.setOperators(mat, to_mat(A))
                found = residual(A, b, solved(ksp, b))
                assert ksp.getConvergedReason() == REASON.CONVERGED_RTOL and 1e-14 < found < 1e-11, (
                    rtol,
                    form,
                )
                if form != BCGS:
                    assert ksp.getPythonContext().result.reason == "stagnation"
                    assert ksp.getResidualNorm() == pytest.approx(found * norm(b), rel=0.5)
        assert solve(mat, to_vec(b, mat), rtol=1e-14).reason == "stagnation"


def check_a_residual_above_rounding_is_not_forgiven():
    """Neither that of an inconsistent system, whose x grows huge, nor that of noisy products."""

    class Noisy(Lying):
        def mult(self, _, x, y):
            self.inner.mult(x, y)
            y.array = y.array_r.astype(np.complex64 if y.array_r.dtype.kind == "c" else np.float32)

    mat, b = to_mat(grid(12)), random_vector(144)
    noisy = PETSc.Mat().createPython(mat.getSizes(), Noisy(mat), WORLD).setUp()
    for matrix, rhs in ((noisy, b), *((to_mat(neumann(12)), b - b.mean() + mean) for mean in (1, 1e-4))):
        for form in FORMS:
            ksp = make_ksp(matrix, f"-pc_type none -ksp_rtol 1e-12 -ksp_max_it 600 -ksp_divtol 1e300 {form}")
            solved(ksp, rhs)
            assert not ksp.is_converged, form


def check_a_reduction_that_an_exception_leaves_unfinished():
    class Failing:
        calls = 0

        def apply(self, pc, x, y):
            self.calls += 1
            if self.calls == 2:  # the first of the overlapped products
                raise ArithmeticError
            x.copy(y)

    A, b = grid(12), random_vector(144)
    mat, failing = to_mat(A), Failing()
    pc = PETSc.PC().createPython(failing, WORLD)
    solver = Solver(mat, pc, pipeline=True)
    failing.calls = 2
    expected = gathered(solver.solve(to_vec(b, mat)).x)
    for kept in (solver, None) * 20:
        failing.calls = -1
        with pytest.raises((PETSc.Error, ArithmeticError)):
            (kept or Solver(mat, pc, pipeline=True)).solve(to_vec(b, mat))
        assert_array_equal(gathered(solver.solve(to_vec(b, mat)).x), expected)


def check_a_pc_follows_a_matrix_of_the_same_size_that_is_shared_out_anew():
    A, b, pc = grid(6), random_vector(36), PETSc.PC().create(WORLD)
    pc.setType("jacobi")
    solver = Solver(to_mat(A), pc)
    solver.update(mat := to_mat(A, own=5 if WORLD.rank else 36 - 5 * (WORLD.size - 1)))
    assert residual(A, b, gathered(solver.solve(to_vec(b, mat)).x)) <= 1e-8


def check_a_callback_that_destroys_b():
    A, b = grid(150), random_vector(22500)
    mat = to_mat(A)
    vector = to_vec(b, mat)
    result = solve(mat, vector, M="ilu", monitor=lambda *_: vector.destroy())
    assert residual(A, b, gathered(result.x)) <= 1e-8


def check_a_solver_refuses_to_be_copied():
    import copy
    import pickle

    mat = to_mat(grid(4))
    solver = Solver(mat)
    for duplicate in (copy.copy, copy.deepcopy, pickle.dumps):
        with pytest.raises(TypeError, match="on PETSc cannot be copied or pickled"):
            duplicate(solver)
    assert solver.solve(to_vec(np.ones(16), mat)).converged


def check_the_log_shows_the_work():
    """Beside `bcgs`, which is the same method. It comes last, as the log cannot be stopped."""

    def work(text):
        ksp, before = make_ksp(to_mat(grid(40)), f"-ksp_max_it 12 {text}"), logged()
        solved(ksp, random_vector(1600))
        return ksp, logged() - before

    def logged():
        events = [
            PETSc.Log.Event(name).getPerfInfo() for name in ("MatMult", "PCApply") if PETSc.Log.isActive()
        ]
        reductions = ctypes.c_double.in_dll(ctypes.CDLL(PETSc.__file__), "petsc_allreduce_ct").value
        return np.array(
            [PETSc.Log.getFlops(), *(each[key] for each in events for key in ("count", "flops")), reductions]
        )

    ours, theirs = "-ksp_pbicgsafe_method bicgstab -ksp_pbicgsafe_pc ilu", f"{BCGS} -pc_type bjacobi"
    unlogged = work(ours)[1][0]
    PETSc.Log.begin()
    (ksp, mine), (_, expected) = work(ours), work(theirs)
    result = ksp.getPythonContext().result
    assert mine[0] == unlogged == pytest.approx(expected[0], rel=0.25)
    assert mine[1] == result.matvecs and mine[2] == pytest.approx(expected[2], rel=0.25)
    assert mine[3] >= 24 and mine[4] == pytest.approx(expected[4], rel=0.25), (mine, expected)
    assert WORLD.size == 1 or mine[5] >= result.reductions
    for form in FORMS:
        ksp, mine = work(f"-pc_type none {form}")
        assert mine[1] == ksp.getPythonContext().result.matvecs and mine[0] > mine[2] > 0


main(globals())
