"""An error at each call of a set-up in turn, on one rank. Every rank must return alike, and then solve correctly.

    mpiexec -n 3 python -m mpi4py -m sequences.sweep STRIDE RANK[,RANK...] [SCENARIO...]

With a stride of 1 it leaves out no call. The failing ranks take turns. Of three ranks, the second has no rows.
"""

import contextlib
import io
import itertools
import json
import re
import sys
import warnings
import zlib

import scipy.sparse
from petsc4py import PETSc

import pbicgsafe
from library.programs.distributed import WORLD, gathered, make_ksp, options, to_mat, to_shell, to_vec
from library.systems import convection, coupled, oscillators, random_vector, residual
from pbicgsafe.instruments import Instruments
from sequences.faults import ERRORS, PATIENCE, Injection, deadline, expire_after, injected

RTOL = 1e-9
GRID = convection(6)
WIDER = scipy.sparse.csr_array(GRID + 0.1 * scipy.sparse.eye_array(36, k=20))
BLOCKS = coupled(2, side=4).tocsr()
SCENARIOS = {}


def scenario(function):
    """It prepares what is kept, and returns the call that is to fail. That call is then made again, and must work."""
    SCENARIOS[function.__name__] = function


class Problem:
    def __init__(self, A=GRID, block=1):
        holders = [rank for rank in range(WORLD.size) if (rank, WORLD.size) != (1, 3)]
        own = A.shape[0] // len(holders) * (WORLD.rank in holders)
        self.A, self.mat, self.entries = A, to_mat(A, own=own, block=block), random_vector(A.shape[0])
        self.b, self.x = to_vec(self.entries, self.mat), None

    def shift(self):
        self.mat.shift(1.0)
        self.A = self.A + scipy.sparse.eye_array(self.A.shape[0])

    def by_solver(self, solver, trans="N", guess=None):
        result = solver.solve(self.b, guess, trans)
        self.x, self.trans, self.result = result.x, trans, result
        return result.reason, result.iterations

    def by_ksp(self, ksp, trans="N"):
        x = self.b.copy()  # PETSc would see that a guess of zeros is none
        (ksp.solve if trans == "N" else ksp.solveTranspose)(self.b, x)
        self.x, self.trans = x, trans
        return ksp.getConvergedReason(), ksp.getIterationNumber()

    def assert_solved(self):
        x, self.x = gathered(self.x), None
        assert residual(self.A if self.trans == "N" else self.A.T, self.entries, x) <= 1.01 * RTOL


def kept(p, M=None, **settings):
    return pbicgsafe.Solver(p.mat, M, rtol=RTOL, **settings)


def used(p, M=None, **settings):
    p.by_solver(solver := kept(p, M, **settings))
    return solver


@scenario
def new_solver():
    p = Problem()
    return p, lambda: p.by_solver(kept(p, "ilu"))


@scenario
def one_off():
    p = Problem()

    def call():
        p.x, p.trans = pbicgsafe.solve(p.mat, p.b, M="jacobi", rtol=RTOL, pipeline=True).x, "N"

    return p, call


@scenario
def new_pattern():
    solver, p = used(Problem(), "jacobi", product="ell"), Problem(WIDER)
    return p, lambda: solver.update(p.mat, "ilut") or p.by_solver(solver)


@scenario
def refused_update():
    """After an update that has failed, the solver goes on with the matrix before."""
    old, new = Problem(), Problem(3 * GRID)
    solver, calls = used(old, "ilu", trust_recurrence=True), itertools.count()
    p = Problem()

    def call():
        if not next(calls):
            solver.update(new.mat)
            p.A = new.A
        return p.by_solver(solver)

    return p, call


@scenario
def changed_in_place():
    solver = used(p := Problem(), "jacobi", trust_recurrence=True)
    p.by_solver(solver, "T")
    p.shift()
    return p, lambda: p.by_solver(solver, "T", p.b)


@scenario
def transposed():
    solver = used(p := Problem(), "ilu")
    return p, lambda: p.by_solver(solver, "T")


@scenario
def changed_during_the_solve():
    """The true residual then contradicts the copy, so the solve reads the matrix again and restarts."""
    p, changes = Problem(), [1]

    def monitor(iteration, _):
        if iteration == 1 and changes:
            changes.pop()
            p.shift()

    solver = kept(p, "jacobi", monitor=monitor)
    return p, lambda: p.by_solver(solver)


@scenario
def petsc_pc():
    p, pc = Problem(), PETSc.PC().create(WORLD)
    pc.setType("bjacobi")
    solver = kept(p, product="petsc")
    return p, lambda: solver.update(p.mat, pc) or p.by_solver(solver)


@scenario
def scaled_shell():
    """Its size is found from a product, and the operator is then bound again with a scale."""
    p = Problem(1e200 * GRID)
    solver = pbicgsafe.Solver(to_shell(p.mat), rtol=RTOL, method="bicgstab")
    return p, lambda: p.by_solver(solver)


@scenario
def next_preconditioner():
    p = Problem(scipy.sparse.csr_array(convection(16, 0.3) - 1.1 * scipy.sparse.eye_array(256)))
    solver = kept(p, "auto")
    solver._driver.choice.solves = 1000  # so that it soon asks what the others would cost
    return p, lambda: p.by_solver(solver)


@scenario
def multigrid():
    solver, p = used(Problem(), "amg"), Problem(3 * GRID)
    return p, lambda: solver.update(p.mat) or p.by_solver(solver, "T")


@scenario
def many_columns():
    solver = kept(p := Problem(), "ilu")
    B = PETSc.Mat().createDense((p.mat.getSizes()[0], (None, 2))).setUp()
    B.getDenseArray()[:] = p.b.array_r[:, None]
    B.assemble()

    def call():
        p.x, p.trans = solver.solve(B).x.getColumnVector(1), "N"

    return p, call


@scenario
def turn_to_idr():
    solver = kept(p := Problem(oscillators(30)))
    return p, lambda: p.by_solver(solver)


@scenario
def conversion():
    """Other solvers have served so long that this one converts its storages in the middle of a solve."""
    kept(Problem(WIDER), "ilu", instruments=Instruments(convert_first=True))
    p = Problem(convection(100, 0.3))
    solver = kept(p, "ilu")
    return p, lambda: p.by_solver(solver)


@scenario
def frozen():
    p = Problem(BLOCKS, 2)
    solver = used(p, method="idr")

    def call():
        pbicgsafe.Jacobi(p.mat), pbicgsafe.BlockJacobi(p.mat)
        solver.update(p.mat, pbicgsafe.ILU(p.mat))
        return p.by_solver(solver)

    return p, call


@scenario
def new_ksp():
    ksp = make_ksp((p := Problem()).mat, "-ksp_pbicgsafe_pc ilu")
    return p, lambda: p.by_ksp(ksp)


@scenario
def kept_ksp():
    ksp = make_ksp((p := Problem()).mat, "-pc_type jacobi")
    p.by_ksp(ksp)
    p.shift()

    def call():
        with options("-ksp_pbicgsafe_method p-bicgsafe"):
            ksp.setFromOptions()
        return p.by_ksp(ksp, "T")

    return p, call


@scenario
def our_pc():
    """Under a solver of PETSc's."""
    p, ksp = Problem(), PETSc.KSP().create(WORLD)
    ksp.setOperators(p.mat)
    with options(f"-ksp_pc_side right -ksp_rtol {RTOL} -pc_type python -pc_python_type pbicgsafe.PC"):
        ksp.setFromOptions()

    def call():
        ksp.reset()  # PETSc leaves a vector of its own locked after an error in any preconditioner
        ksp.setOperators(p.mat)
        return p.by_ksp(ksp)

    return p, call


def may_survive(name, injection):
    """A solve does without a conversion, and M="auto" without a preconditioner for which it lacks the memory.

    Any other error may be hidden by that of an earlier rank, which has found the preconditioner unfit.
    """
    is_a_candidate = re.search(r"choice\.(_look_closer|build|_checksum_of)", injection.where)
    is_excused = injection.error is MemoryError or injection.rank > 0
    return (name == "next_preconditioner" and is_a_candidate and is_excused) or "conver" in injection.where


def sweep(name, stride, ranks):
    """Returns how many errors were injected, and how many of those the solve survived."""
    with deadline(120):  # it may have to compile
        p, call = SCENARIOS[name]()
        call()
        p.assert_solved()
    counts = {"injected": 0, "survived": 0, "restarts": getattr(p, "result", None) and p.result.restarts}
    for turn, place in enumerate(itertools.count(zlib.crc32(name.encode()) % stride, stride)):
        injection = Injection(ranks[turn % len(ranks)], place, ERRORS[turn // len(ranks) % 2])
        if not WORLD.rank:
            print(f"{name}: call {place} on rank {injection.rank}", flush=True)  # a hang leaves nothing else
        p, call = SCENARIOS[name]()
        with contextlib.redirect_stderr(io.StringIO()):  # a KSP announces each error
            has_succeeded = injected(call, injection)
        with deadline():
            if has_succeeded:
                assert not injection.where or may_survive(name, injection), f"Lost in {injection.where}"
                p.assert_solved()
            if not injection.where and injection.rank == ranks[0]:
                break
            call()
            p.assert_solved()
            PETSc.garbage_cleanup(WORLD)
        counts["injected"] += bool(injection.where)
        counts["survived"] += bool(injection.where and has_succeeded)
    return counts


def main(stride, ranks, *names):
    warnings.simplefilter("error", RuntimeWarning)
    failing = [int(rank) for rank in ranks.split(",")]
    tally = {name: sweep(name, int(stride), failing) for name in names or SCENARIOS}
    if not WORLD.rank:
        print(json.dumps(tally), flush=True)
    expire_after(PATIENCE)  # the ranks may also hang as they exit


if __name__ == "__main__":
    main(*sys.argv[1:])
