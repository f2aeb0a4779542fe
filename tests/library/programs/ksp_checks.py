"""The KSP in programs that drive it through PETSc's interface. Options alone select it."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from petsc4py import PETSc

from library.on_ranks import main
from library.programs import distributed
from library.programs.distributed import (
    OURS,
    WORLD,
    gathered,
    make_ksp,
    options,
    prefixed,
    to_mat,
    to_shell,
    to_vec,
)
from library.systems import convection, general, neumann, norm, random_vector, residual, tridiagonal
from pbicgsafe import METHODS

REASON = PETSc.KSP.ConvergedReason
USERS_OWN = (REASON.CONVERGED_USER, REASON.DIVERGED_USER) if PETSc.Sys.getVersion() >= (3, 26) else ()
"""Before 3.26, petsc4py has no names for these reasons."""
A, B = general()
N = len(B)


def solved(ksp, b=B, guess=None):
    return distributed.solved(ksp, b, guess)


def check_history_and_monitors_as_for_bcgs():
    def observed(text):
        ksp, entries = make_ksp(to_mat(A), f"-pc_type jacobi -ksp_max_it 8 -ksp_pc_side right {text}"), []
        ksp.setConvergenceHistory()
        ksp.setMonitor(
            lambda k, i, r: entries.append((i, k.getIterationNumber(), r, k.buildResidual().norm()))
        )
        x = solved(ksp)
        ending = ksp.getConvergedReason(), ksp.getIterationNumber(), ksp.getResidualNorm()
        return entries, ksp.getConvergenceHistory(), x, ending, gathered(ksp.buildSolution())

    ours, theirs = observed("-ksp_pbicgsafe_method bicgstab"), observed("-ksp_type bcgs")
    for mine, expected in zip(ours, [*theirs[:4], theirs[2]], strict=True):
        assert_allclose(mine, expected, rtol=1e-7, atol=1e-10)


def check_a_custom_convergence_test():
    for verdict in (REASON.CONVERGED_ITS, *USERS_OWN):
        ksp = make_ksp(to_mat(A))
        ksp.setConvergenceTest(lambda _, i, r, verdict=verdict: verdict if i >= 6 else None)
        x = solved(ksp)
        assert (ksp.getConvergedReason(), ksp.getIterationNumber()) == (verdict, 6)
        assert ksp.getResidualNorm() == pytest.approx(norm(B - A @ x))
    ksp.setConvergenceTest(lambda _, i, r: r < 1e-2)
    assert 1e-4 < norm(B - A @ solved(ksp)) < 1e-2 and ksp.is_converged


def check_a_convergence_test_that_answers_once():
    """It counts its calls, or a deadline passes: whatever it says to stop must stand."""
    for verdict in (*USERS_OWN[1:], REASON.DIVERGED_DTOL):
        ksp, answers = make_ksp(to_mat(A)), {6: verdict}
        ksp.setConvergenceTest(lambda _, i, r, answers=answers: answers.pop(i, None))
        solved(ksp)
        assert (ksp.getConvergedReason(), ksp.getIterationNumber()) == (verdict, 6)


def check_the_initial_guess():
    ksp, guess = make_ksp(to_mat(A), "-pc_type jacobi"), random_vector(N, 3)
    ksp.setConvergenceHistory(reset=True)
    exact = solved(ksp, guess=guess)
    assert ksp.getConvergenceHistory()[0] == pytest.approx(norm(B))
    ksp.setInitialGuessNonzero(True)
    assert residual(A, B, solved(ksp, guess=guess)) <= 1e-9
    assert ksp.getConvergenceHistory()[0] == pytest.approx(norm(B - A @ guess))
    assert_array_equal(solved(ksp, guess=exact), exact)
    assert ksp.is_converged and ksp.getIterationNumber() == 0
    assert norm(A @ solved(ksp, 0 * B, guess)) <= 1e-9 * norm(A @ guess) and ksp.is_converged


def check_solving_in_place():
    mat = to_mat(A)
    x = to_vec(B, mat)
    make_ksp(mat).solve(x, x)
    assert residual(A, B, gathered(x)) <= 1e-9


def check_changed_operators():
    mat, expected = to_mat(A), scipy.sparse.lil_array(A)
    ksp = make_ksp(mat, "-pc_type bjacobi")

    def assert_solves(matrix):
        b = random_vector(matrix.shape[0])
        assert residual(matrix, b, solved(ksp, b)) <= 1e-9 and ksp.is_converged

    assert_solves(A)
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    for column in (0, N - 1):  # a new value, and then a new place
        expected[0, column] = 9
        if not WORLD.rank:
            mat.setValue(0, column, 9)
        mat.assemble()
        assert_solves(expected)
    mat.getDiagonalBlock().shift(1)
    assert_solves(expected + scipy.sparse.eye_array(N))
    assert not ksp.getPythonContext().result.restarts
    mat.getDiagonalBlock().shift(-1)
    mat.scale(2)
    assert_solves(2 * expected)
    mat.shift(1)
    assert_solves(2 * expected + scipy.sparse.eye_array(N))
    to_mat(A).copy(mat)
    assert_solves(A)
    mat.diagonalScale(to_vec(np.linspace(1, 2, N), mat))
    assert_solves(scipy.sparse.diags_array(np.linspace(1, 2, N)) @ A)
    ksp.setOperators(to_shell(to_mat(3 * A)), mat)
    assert_solves(3 * A)
    ksp.reset()
    ksp.setOperators(to_mat(tridiagonal()))
    assert_solves(tridiagonal())


def check_exact_ilu_used_twice():
    matrix = tridiagonal()
    for method in METHODS:
        ksp = make_ksp(to_mat(matrix, PETSc.COMM_SELF), f"-pc_type ilu -ksp_pbicgsafe_method {method}")
        for x in (np.ones(50), random_vector(50)):
            assert_allclose(solved(ksp, matrix @ x), x, rtol=1e-10)
            assert ksp.is_converged and ksp.getIterationNumber() == 1


def check_the_transpose():
    mat = to_mat(A)
    ksp, x = make_ksp(mat, "-pc_type bjacobi"), mat.createVecRight()
    ksp.solveTranspose(to_vec(B, mat), x)
    assert ksp.is_converged and residual(A.T, B, gathered(x)) <= 1e-9
    assert residual(A, B, solved(ksp)) <= 1e-9


def check_a_null_space():
    line = tridiagonal(12, -1.0, 2.0, -1.0).tolil()
    line[0, 0] = line[-1, -1] = 1
    matrix = scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))
    mat, constants = to_mat(matrix), PETSc.NullSpace().create(constant=True, comm=WORLD)
    mat.setNullSpace(constants)
    mat.setTransposeNullSpace(constants)
    ksp = make_ksp(mat, "-pc_type jacobi")
    x = solved(ksp, B + 1)
    assert ksp.is_converged and residual(matrix, B - B.mean(), x) <= 1.001e-9 and abs(x.mean()) < 1e-12


def check_failures_are_reasons():
    spoiled, poisoned, singular = B.copy(), A.copy(), scipy.sparse.eye_array(N, format="csr")
    spoiled[-1], poisoned.data[-1], singular.data[-1] = np.nan, np.nan, 0
    rotation = scipy.sparse.csr_array([[0, 1.0], [-1, 0]])
    for matrix, b, text, reason in (
        (A, spoiled, "", REASON.DIVERGED_NANORINF),
        (poisoned, B, "", REASON.DIVERGED_NANORINF),
        (singular, B, "-pc_type bjacobi -sub_pc_type lu", REASON.DIVERGED_PCSETUP_FAILED),
        (rotation, np.array([1.0, 0]), "-ksp_pbicgsafe_safeguards false", REASON.DIVERGED_BREAKDOWN),
        (A, B, "-ksp_max_it 0", REASON.DIVERGED_MAX_IT),
    ):
        with options(text):
            ksp = make_ksp(to_mat(matrix), f"-pc_type none {text}")
            x = solved(ksp, b)
        assert ksp.getConvergedReason() == reason, (text, ksp.getConvergedReason())
        assert np.isfinite(x).all()


def check_auto_ends_when_nothing_can_be_built_and_the_rest_diverges():
    shell = to_shell(to_mat(scipy.sparse.csr_array([[1e-6, 1], [-1, 1e-6]])))
    for method in METHODS[:6]:
        text = f"-ksp_pbicgsafe_method {method} -ksp_pbicgsafe_safeguards false -ksp_pbicgsafe_pc auto"
        ksp = make_ksp(shell, text)
        for _ in range(2):
            solved(ksp, np.array([1.0, 0]))
            assert ksp.getConvergedReason() == REASON.DIVERGED_DTOL, method


def check_auto_does_not_settle_for_the_rounding_of_a_needlessly_large_x():
    matrix = neumann(20)
    b, text = matrix @ random_vector(400), "-ksp_initial_guess_nonzero -ksp_rtol 1e-10 -ksp_pbicgsafe_pc"
    for name, is_solved in (("ilu", False), ("auto", True)):
        x = solved(ksp := make_ksp(to_mat(matrix), f"{text} {name}"), b, 1e8 * np.pi * np.ones(400))
        assert ksp.is_converged and (residual(matrix, b, x) <= 1e-10) == is_solved


def check_idr_that_solves_the_system_in_half_an_iteration_tells_a_custom_test():
    """A M is the identity, so the second half breaks down."""
    for seed in range(20):
        b, asked = 1e4 * random_vector(36, seed), []
        mat = to_mat(np.pi * (1 + seed) * scipy.sparse.eye_array(36, format="csr"))
        ksp = make_ksp(mat, "-ksp_pbicgsafe_method idr -ksp_pbicgsafe_pc jacobi")
        ksp.setConvergenceTest(lambda _, i, r, asked=asked: asked.append(i) or r < 1e-5)
        solved(ksp, b)
        assert ksp.is_converged and asked == [0, 1] and not ksp.getPythonContext().result.restarts


def check_the_residual_norm_after_bad_input_is_not_the_last_solves():
    ksp = make_ksp(to_mat(A))
    solved(ksp)
    solved(ksp, np.full(N, np.nan), guess=B)
    assert ksp.getIterationNumber() == 0 and not np.isfinite(ksp.getResidualNorm())


def check_bad_options():
    for text, message in (
        ("-ksp_pbicgsafe_method gmres", "Unknown method"),
        ("-ksp_pbicgsafe_product coo", "product must be"),
        ("-ksp_pbicgsafe_replace_every 0", "replace_every must be"),
        ("-ksp_pbicgsafe_pipeline sometimes", "pipeline must be"),
        ("-ksp_pc_side left", "only -ksp_pc_side right"),
        ("-ksp_norm_type preconditioned", "only -ksp_norm_type unpreconditioned"),
    ):
        with pytest.raises((PETSc.Error, ValueError)) as caught:
            make_ksp(to_mat(A), text)
        assert message in f"{caught.value} {caught.value.__cause__}", text


def check_the_form():
    """All ranks are on one machine."""
    for word, pipelined in (
        ("auto", False),
        ("", True),
        ("TRUE", True),
        ("1", True),
        ("false", False),
        ("0", False),
    ):
        ksp = make_ksp(to_mat(A), f"-pc_type jacobi -ksp_pbicgsafe_pipeline {word}")
        solved(ksp)
        assert ksp.getPythonContext().result.pipelined_iterations == pipelined * ksp.getIterationNumber()


def check_a_new_preconditioner_or_new_options_between_solves():
    ksp = make_ksp(to_mat(A))
    solved(ksp)
    ksp.getPC().setType("bjacobi")
    assert_array_equal(solved(ksp), solved(make_ksp(to_mat(A), "-pc_type bjacobi")))
    with options("-ksp_pbicgsafe_method gpbicg"):
        ksp.setFromOptions()
    solved(ksp)
    assert ksp.getPythonContext().result.method == "gpbicg"


def check_a_context_made_in_code():
    import pbicgsafe

    context = pbicgsafe.KSP("P_BiCGSafe_rr", replace_every=3, replace_until=7, product="ell")
    ksp = PETSc.KSP().createPython(context, WORLD)
    ksp.setOperators(to_mat(A))
    ksp.getPC().setType("jacobi")
    assert residual(A, B, solved(ksp)) <= 1e-5
    assert (context.result.refreshes, context.result.product) == ((3, 6), "ell")
    context.method, context.product = "gpbicg", "petsc"
    solved(ksp)
    assert (context.result.method, context.result.product) == ("gpbicg", "petsc")


def check_inside_snes():
    matrix = convection(10)
    mat = to_mat(matrix)
    b = to_vec(np.ones(100), mat)

    def function(_, x, f):
        mat.mult(x, f)
        f.axpy(1, x * x * x - b)

    def jacobian(_, x, J, P):
        mat.copy(P, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        P.setDiagonal(3 * x * x, PETSc.InsertMode.ADD_VALUES)
        J.assemble()

    for text in ("", "-snes_mf_operator", "-snes_mf", "-snes_ksp_ew", "-snes_lag_preconditioner 2"):
        snes, x = PETSc.SNES().create(WORLD), b.duplicate()
        snes.setFunction(function, b.duplicate())
        snes.setJacobian(jacobian, mat.copy())
        with options(f"{OURS} -snes_rtol 1e-10 {text}"):
            snes.setFromOptions()
            snes.solve(None, x)
        u = gathered(x)
        assert snes.getConvergedReason() > 0 and norm(matrix @ u + u**3 - 1) < 1e-7, text
        assert snes.getKSP().getPythonContext().result.converged
        assert snes.getLinearSolveIterations() >= snes.getIterationNumber() > 1


def check_inside_another_solver():
    matrix = convection(20, wind=0.05)
    b = random_vector(400)
    for text in (
        f"-pc_type bjacobi {prefixed(OURS, 'sub_')} -sub_ksp_rtol 1e-3",
        f"-pc_type ksp {prefixed(OURS, 'ksp_')} -ksp_ksp_max_it 4",
        f"-pc_type gamg {prefixed(OURS, 'mg_levels_')} -mg_levels_ksp_max_it 2",
    ):
        with options(text):
            ksp = make_ksp(to_mat(matrix), "-ksp_type fgmres")
            x = solved(ksp, b)
        assert ksp.is_converged and residual(matrix, b, x) <= 2e-9 and ksp.getIterationNumber() < 25, text


def check_a_preconditioner_that_rewrites_the_system():
    """Eisenstat's trick swaps the operator for the length of the solve."""
    ksp = make_ksp(to_mat(A, PETSc.COMM_SELF), "-pc_type eisenstat")
    assert residual(A, B, solved(ksp)) <= 1e-7 and ksp.is_converged


main(globals())
