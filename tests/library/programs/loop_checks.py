"""The compiled loop calls PETSc and MPI itself, and a KSP misses nothing by that."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from petsc4py import PETSc

from library.on_ranks import main
from library.programs.distributed import IS_LAST, WORLD, make_ksp, solved, to_mat, to_vec
from library.systems import convection, indefinite, python_calls, random_vector
from pbicgsafe import Solver, solve
from pbicgsafe.frontends.petsc_criterion import DefaultTest

A, B = convection(32, 0.3), random_vector(1024)


def check_more_iterations_call_no_more_python():
    mat = to_mat(indefinite())
    b, x = to_vec(B, mat), mat.createVecRight()

    def calls(text, iterations):
        ksp = make_ksp(mat, f"{text} -ksp_rtol 0 -ksp_divtol 1e100 -ksp_max_it {iterations}")
        for _ in range(10):
            ksp.solve(b, x)
        assert ksp.getIterationNumber() == iterations
        return python_calls(lambda: ksp.solve(b, x))

    for form in ("true", "false"):
        for text in (
            "-pc_type none",
            "-ksp_pbicgsafe_pc ilu",
            "-pc_type jacobi -ksp_pbicgsafe_product petsc",
        ):
            text = f"{text} -ksp_pbicgsafe_pipeline {form}"
            assert calls(text, 90) < calls(text, 10) + 60, text
    assert calls("-pc_type none -ksp_monitor :/dev/null", 90) > calls("-pc_type none", 10) + 80


def check_a_ksp_that_nobody_watches_does_as_one_that_is_watched():
    for text, guess in (
        ("", None),
        ("-ksp_divtol 1.5", None),
        ("-ksp_rtol 0.5 -ksp_min_it 30", None),
        ("-ksp_max_it 9 -ksp_converged_maxits", None),
        ("-ksp_initial_guess_nonzero -ksp_converged_use_initial_residual_norm", 1e4 * B),
        ("-ksp_initial_guess_nonzero -ksp_converged_use_min_initial_residual_norm", 1e2 * B),
    ):
        outcomes, seen = [], []
        for watched in (False, True):
            ksp = make_ksp(to_mat(A), f"-pc_type jacobi {text}")
            ksp.setConvergenceHistory()
            if watched:
                ksp.setMonitor(lambda _, i, r, seen=seen: seen.append(r))
            x = solved(ksp, B, guess)
            ending = ksp.getConvergedReason(), ksp.getIterationNumber(), ksp.getResidualNorm()
            outcomes.append(np.r_[ending, x, ksp.getConvergenceHistory()])
            assert_array_equal(ksp.getConvergenceHistory(), seen or ksp.getConvergenceHistory(), text)
        assert seen
        assert_array_equal(*outcomes, text)


def check_all_ranks_ask_the_test_together():
    """In a debug build it is collective. Only the last rank has a monitor, and so enters Python all the time."""
    ksp, asked, test = make_ksp(to_mat(A)), [], DefaultTest.test
    if IS_LAST:
        ksp.setMonitor(lambda *_: None)
    with mock.patch.object(DefaultTest, "test", lambda *given: asked.append(given[1]) or test(*given)):
        solved(ksp, B)
    assert asked[-1] == ksp.getIterationNumber() > len(asked)
    return asked


def check_the_first_communicator_outlasts_its_matrix():
    first, second = to_mat(A, WORLD.Dup()), to_mat(A, WORLD.Dup())
    solver = Solver(first)
    solver.update(second)
    PETSc.garbage_cleanup(first.getComm())
    first.destroy()
    assert solver.solve(to_vec(B, second)).converged


class Shell:
    def __init__(self, act):
        self.act = act

    def apply(self, pc, x, y):
        self.act()
        x.copy(y)


def check_a_shell_can_follow_the_iteration_number():
    for text in ("python", "composite -pc_composite_pcs python"):
        ksp, seen = make_ksp(to_mat(A), f"-pc_type {text} -ksp_max_it 6"), set()
        pc = ksp.getPC() if text == "python" else ksp.getPC().getCompositePC(0)
        pc.setPythonContext(Shell(lambda ksp=ksp, seen=seen: seen.add(ksp.getIterationNumber())))
        solved(ksp, B)
        assert seen >= set(range(6))


def check_errors_come_out_as_themselves():
    mat = to_mat(A)
    with pytest.raises(ZeroDivisionError):
        solve(mat, to_vec(B, mat), M=PETSc.PC().createPython(Shell(lambda: 1 / 0), WORLD))
    pc = PETSc.PC().create(WORLD)
    pc.setType("shell")
    with pytest.raises(PETSc.Error, match=r"No apply\(\) routine"):
        solve(mat, to_vec(B, mat), M=pc)


main(globals())
