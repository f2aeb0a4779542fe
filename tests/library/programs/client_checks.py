"""The KSP inside PETSc's own solvers, and they inside it, each beside `bcgs`."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from petsc4py import PETSc

from library.on_ranks import main
from library.programs.distributed import (
    BCGS,
    OURS,
    WORLD,
    gathered,
    make_ksp,
    options,
    prefixed,
    solved,
    to_mat,
    to_vec,
)
from library.systems import convection, norm, random_vector, residual

REASON = PETSc.KSP.ConvergedReason
FORMS = ("-ksp_pbicgsafe_pipeline false", "-ksp_pbicgsafe_pipeline")


def outer_iterations(matrix, text, block=1):
    b = random_vector(matrix.shape[0])
    with options(text):
        ksp = make_ksp(to_mat(matrix, block=block), text)
        x = solved(ksp, b)
    assert ksp.is_converged and residual(matrix, b, x) <= 2e-9, (text, ksp.getConvergedReason())
    return ksp.getIterationNumber()


def check_a_few_steps_as_the_preconditioner_of_fgmres():
    """Three steps leave a larger residual than x = 0 does, and are useful all the same."""
    matrix, text = convection(60, 0), "-ksp_type fgmres -pc_type ksp -ksp_ksp_max_it 3 -ksp_pc_type jacobi"
    theirs = outer_iterations(matrix, f"{text} {prefixed(BCGS, 'ksp_')}")
    for form in FORMS:
        assert outer_iterations(matrix, f"{text} {prefixed(f'{OURS} {form}', 'ksp_')}") <= 1.3 * theirs


def two_fields(side=14):
    """Two unknowns at each point, coupled one way more than the other."""
    coupling = scipy.sparse.kron(scipy.sparse.eye_array(side**2), [[0.3, 0.5], [-0.2, 0.3]])
    return scipy.sparse.csr_array(scipy.sparse.kron(convection(side, 0.2), np.eye(2)) + coupling)


def check_around_fieldsplit():
    for split in ("schur", "schur -fieldsplit_ksp_rtol 0.1", "multiplicative", "additive"):
        text = f"-pc_type fieldsplit -pc_fieldsplit_type {split}"
        theirs = outer_iterations(two_fields(), f"{text} -ksp_type fbcgs", block=2)
        for form in FORMS:
            assert outer_iterations(two_fields(), f"{text} {form}", block=2) <= 2 * theirs + 1, (split, form)


def check_inside_fieldsplit():
    """A product with the Schur complement has only the digits of its inner solve."""
    text = "-ksp_type fgmres -pc_type fieldsplit -pc_fieldsplit_type schur -fieldsplit_1_ksp_rtol 1e-9"
    theirs = outer_iterations(two_fields(), f"{text} {prefixed(BCGS, 'fieldsplit_')}", block=2)
    assert outer_iterations(two_fields(), f"{text} {prefixed(OURS, 'fieldsplit_')}", block=2) <= theirs + 1


def bratu(text):
    """The Newton steps that it takes, near the turning point, with no Jacobian but differences."""
    matrix = convection(30, 0)
    mat, weight = to_mat(matrix), 6.8 / 31**2

    def function(_, x, f):
        mat.mult(x, f)
        f.array -= weight * np.exp(x.array_r)

    snes, (x, f) = PETSc.SNES().create(WORLD), mat.createVecs()
    snes.setFunction(function, f)
    with options(f"-snes_mf {text}"):
        snes.setFromOptions()
        snes.solve(None, x)
    u = gathered(x)
    solved = snes.getConvergedReason() > 0 and norm(matrix @ u - weight * np.exp(u)) < 1e-7
    return snes.getIterationNumber() if solved else None


def check_snes_with_finite_differences():
    for tolerance in ("", "-ksp_rtol 1e-8", "-ksp_rtol 1e-11"):
        theirs = bratu(f"{BCGS} {tolerance}")
        for form in FORMS:
            assert bratu(f"{OURS} {form} {tolerance}") == theirs > 3, (tolerance, form)
    assert bratu(f"{OURS} -ksp_rtol 1e-8 -mat_mffd_type ds")  # its products have about three digits
    assert bratu(f"{OURS} -ksp_rtol 1e-11 -ksp_pbicgsafe_trust_recurrence false") is None


def check_ts():
    """u' = −K u − u³, whose Jacobian changes with every Newton step."""
    K = to_mat(20 * convection(16, 0.3))

    def function(_, t, u, rate, f):
        K.mult(u, f)
        f.array += rate.array_r + u.array_r**3

    def jacobian(_, t, u, rate, shift, J, P):
        K.copy(P, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        P.setDiagonal(3 * u * u + shift, PETSc.InsertMode.ADD_VALUES)
        J.assemble()

    def integrate(text):
        ts, u = PETSc.TS().create(WORLD), to_vec(np.ones(256), K)
        ts.setIFunction(function, u.duplicate())
        ts.setIJacobian(jacobian, K.copy())
        steps = "-ts_max_steps 12 -ts_adapt_type none -ts_exact_final_time stepover -ksp_rtol 1e-10"
        ts.setTimeStep(0.01)
        with options(f"{steps} {text}"):
            ts.setFromOptions()
            ts.solve(u)
        assert ts.getStepNumber() == 12 and not ts.getSNESFailures()
        return gathered(u)

    for scheme in ("-ts_type beuler", "-ts_type rosw", "-ts_type bdf -snes_mf_operator"):
        expected = integrate(f"{scheme} {BCGS}")
        for form in FORMS:
            assert_allclose(integrate(f"{scheme} {OURS} {form}"), expected, atol=1e-7)


def check_a_solved_system_stays_solved():
    """Whatever test asks for more steps than there is anything to gain from."""
    matrix, b = convection(10, 0.3), random_vector(100)
    for form in (*FORMS, "-ksp_pbicgsafe_method bicgstab", "-ksp_pbicgsafe_method p-bicgsafe"):
        for limit in (2, 5, 12, 200):
            for test in (f"-ksp_convergence_test skip -ksp_max_it {limit}", f"-ksp_min_it {limit}"):
                for rtol in (1e-5, 0) if "skip" in test else (1e-5,):
                    ksp = make_ksp(to_mat(matrix), f"-pc_type redundant {test} -ksp_rtol {rtol} {form}")
                    assert residual(matrix, b, solved(ksp, b)) < 1e-13 and ksp.is_converged, (
                        form,
                        test,
                        rtol,
                    )


class Failing:
    """Jacobi, until it fails on the last rank as PETSc's own preconditioners do."""

    def __init__(self, good_calls):
        self.calls, self.good_calls = 0, good_calls

    def apply(self, pc, x, y):
        self.calls += 1
        y.array = x.array_r / 4
        if self.calls > self.good_calls and WORLD.rank == WORLD.size - 1:
            pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)
            y.array = np.inf


def check_a_preconditioner_that_fails_in_mid_solve():
    matrix, b = convection(12), random_vector(144)
    for form in (*FORMS, "-ksp_pbicgsafe_method bicgstab", "-ksp_pbicgsafe_safeguards false"):
        for good_calls in (0, 7, 8):
            ksp, failing = make_ksp(to_mat(matrix), f"-pc_type python {form}"), Failing(good_calls)
            ksp.getPC().setPythonContext(failing)
            assert np.isfinite(solved(ksp, b)).all()
            assert ksp.getConvergedReason() == REASON.DIVERGED_PCSETUP_FAILED, (form, good_calls)
            assert failing.calls <= good_calls + 6


def check_a_side_or_norm_that_is_set_in_code_is_refused():
    matrix, b = convection(6), random_vector(36)
    before = PETSc.KSP().create(WORLD)
    before.setPCSide(PETSc.PC.Side.LEFT)
    before.setOperators(to_mat(matrix))
    with options(OURS):
        before.setFromOptions()
    after, used, normed = (make_ksp(to_mat(matrix)) for _ in range(3))
    solved(used, b)
    after.setPCSide(PETSc.PC.Side.LEFT)
    used.setPCSide(PETSc.PC.Side.SYMMETRIC)
    normed.setNormType(PETSc.KSP.NormType.PRECONDITIONED)
    for ksp in (before, after, used, normed):
        with pytest.raises((PETSc.Error, ValueError)) as caught:
            solved(ksp, b)
        wanted = "norm_type unpreconditioned" if ksp is normed else "pc_side right"
        assert f"supports only -ksp_{wanted}" in f"{caught.value} {caught.value.__cause__}"


def check_another_type_after_ours_is_as_if_it_had_come_first():
    matrix, b = convection(8, 0), random_vector(64)
    for kind in ("cg", "gmres", "bcgs", "minres", "richardson"):
        ksp, fresh = (
            make_ksp(to_mat(matrix), "-pc_type jacobi"),
            make_ksp(to_mat(matrix), f"-pc_type jacobi -ksp_type {kind}"),
        )
        solved(ksp, b)
        ksp.setType(kind)
        assert_allclose(solved(ksp, b), solved(fresh, b), rtol=1e-12)
        assert ksp.is_converged and (ksp.getPCSide(), ksp.getNormType()) == (
            fresh.getPCSide(),
            fresh.getNormType(),
        )


main(globals())
