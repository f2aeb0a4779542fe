"""The compiled loop calls PETSc and MPI itself, and a KSP misses nothing by that."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from petsc4py import PETSc

from library.on_ranks import main
from library.programs.distributed import WORLD, make_ksp, solved, to_mat, to_vec
from library.systems import convection, indefinite, python_calls, random_vector
from pbicgsafe import solve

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


class Shell:
    def __init__(self, act):
        self.act = act

    def apply(self, pc, x, y):
        self.act()
        x.copy(y)


def check_a_shell_can_follow_the_iteration_number():
    ksp, seen = make_ksp(to_mat(A), "-pc_type python -ksp_max_it 6"), set()
    ksp.getPC().setPythonContext(Shell(lambda: seen.add(ksp.getIterationNumber())))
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
