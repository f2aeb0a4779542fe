"""Memory over many solves, with no clean-up by the caller. Python's own collector is off too."""

import gc

import numpy as np
import psutil
from petsc4py import PETSc

from library.on_ranks import main
from library.programs.distributed import OURS, WORLD, make_ksp, options, to_mat, to_vec
from library.systems import tridiagonal
from pbicgsafe import Solver, solve

N = 60_000
MAT = to_mat(tridiagonal(N, -1.0, 100.0, -2.0))
VEC = to_vec(np.ones(N), MAT)
VECTOR_BYTES = 8 * N / WORLD.size
gc.disable()


def assert_flat(sizes):
    """A leak of one vector in every four steps would fail."""
    settled = len(sizes) // 4
    growth = min(sizes[-5:]) - max(sizes[:settled])
    assert growth < VECTOR_BYTES * (len(sizes) - settled) / 4, f"{growth / VECTOR_BYTES:.0f} vectors"


def assert_flat_over(steps, step):
    sizes = []
    for _ in range(steps):
        step()
        sizes.append(psutil.Process().memory_info().rss)
    assert_flat(sizes)


def check_solve():
    pc = PETSc.PC().create(WORLD)
    pc.setType("jacobi")
    assert_flat_over(60, lambda: solve(MAT, VEC, M=pc, callback=lambda x: None))


def check_a_kept_solver_whose_matrix_changes():
    solver = Solver(MAT, pipeline=True)

    def step():
        MAT.shift(0.01)
        solver.update(MAT)
        assert solver.solve(VEC).converged

    assert_flat_over(60, step)


def check_solvers_that_ranks_drop_at_different_times():
    kept = []

    def step():
        kept.append(Solver(MAT))
        assert kept[-1].solve(VEC).converged
        del kept[: -1 - WORLD.rank]

    assert_flat_over(60, step)


def check_ksps_that_are_dropped():
    x = VEC.duplicate()
    assert_flat_over(60, lambda: make_ksp(MAT, "-pc_type jacobi").solve(VEC, x))


def check_200_time_steps_with_a_changing_matrix():
    def function(_, t, u, rate, f):
        MAT.mult(u, f)
        f.aypx(1 + t, rate)

    def jacobian(_, t, u, rate, shift, J, P):
        MAT.copy(P, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        P.scale(1 + t)
        P.shift(shift)

    ts, sizes = PETSc.TS().create(WORLD), []
    ts.setIFunction(function, VEC.duplicate())
    ts.setIJacobian(jacobian, MAT.copy())
    ts.setMonitor(lambda *_: sizes.append(psutil.Process().memory_info().rss))
    ts.setTimeStep(1e-4)
    with options(
        f"{OURS} -ts_type beuler -snes_type ksponly -ts_max_steps 200 -ts_exact_final_time stepover"
    ):
        ts.setFromOptions()
        ts.solve(VEC.copy())
    assert ts.getStepNumber() == 200 <= ts.getKSPIterations()
    assert ts.getSNES().getKSP().getPythonContext().result.converged
    assert_flat(sizes)


main(globals())
