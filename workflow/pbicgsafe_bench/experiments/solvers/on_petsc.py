"""PETSc's solvers, a user's Python KSP among them, under our stopping rule."""

import functools
import math
from typing import Any

import numpy as np
from petsc4py import PETSc

from pbicgsafe import Reason
from pbicgsafe.errors import UserError
from pbicgsafe_bench.experiments.solvers.petsc_preconditioners import PREFIX
from pbicgsafe_bench.experiments.solvers.trial import Answer, Trial

_KSP = PETSc.KSP.ConvergedReason
_FAILURES = {
    _KSP.DIVERGED_MAX_IT: Reason.MAX_ITERATIONS,
    _KSP.DIVERGED_DTOL: Reason.DIVERGED,
    _KSP.DIVERGED_NANORINF: Reason.NON_FINITE,
    _KSP.DIVERGED_PCSETUP_FAILED: Reason.NON_FINITE,
}


class _Counter:
    """A shell matrix that counts products, and makes the iteration in which they run out the KSP's last."""

    def __init__(self, A: Any, ksp: Any, most: float) -> None:
        self.A, self.ksp, self.most, self.count = A, ksp, most, 0

    def _spend(self) -> None:
        self.count += 1
        if self.count >= self.most:
            self.ksp.setTolerances(max_it=1)

    def mult(self, shell: Any, x: Any, y: Any) -> None:
        self._spend()
        self.A.mult(x, y)

    def multTranspose(self, shell: Any, x: Any, y: Any) -> None:
        self._spend()
        self.A.multTranspose(x, y)

    def getDiagonal(self, shell: Any, diagonal: Any) -> None:
        self.A.getDiagonal(diagonal)


@functools.cache
def _takes_right(name: str) -> bool:
    """Whether this KSP can be preconditioned on the right, and so stop on the residual itself."""
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setType(name)
    ksp.setOperators(PETSc.Mat().createDense(1, array=[1.0], comm=PETSc.COMM_SELF))
    ksp.setPCSide(PETSc.PC.Side.RIGHT)
    try:
        ksp.setUp()
    except PETSc.Error:
        return False
    return True


def _configure(ksp: Any, trial: Trial) -> None:
    """The options are read before the KSP has its PC, which has read its own and is set up."""
    name = trial.solver["name"]
    try:
        ksp.setType(name)
    except PETSc.Error:
        raise UserError(f"PETSc has no KSP type {name}") from None
    ksp.getPC().setType(PETSc.PC.Type.NONE)
    if trial.M and name != PETSc.KSP.Type.PYTHON and _takes_right(name):
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
    limits = trial.protocol
    ksp.setTolerances(rtol=limits["rtol"], atol=0.0, divtol=np.finfo(float).max, max_it=limits["maxiter"])
    if trial.solver["options"]:
        ksp.setOptionsPrefix(PREFIX)
        ksp.setFromOptions()
    if trial.M:
        ksp.setPC(trial.M)


def solve(trial: Trial) -> Answer:
    """Unless it is timed, a shell counts its products."""
    problem, A, observe = trial.problem, trial.problem.A, trial.hooks.get("observe")
    ksp, x = PETSc.KSP().create(A.getComm()), problem.b.duplicate()
    counter = _Counter(A, ksp, trial.protocol.get("products", math.inf))
    norms: dict[int, float] = {}
    try:
        _configure(ksp, trial)
        operator = A if trial.timed else PETSc.Mat().createPython(A.getSizes(), counter, A.getComm())
        ksp.setOperators(operator, A)
        if trial.keeps_history:
            ksp.setMonitor(lambda _, iteration, norm: norms.update({iteration: norm}))
        if observe:
            ksp.setMonitor(lambda _, iteration, norm: observe(iteration, norm, None))
        x.set(0)
        ksp.solve(problem.b, x)
        iterations, code = ksp.getIterationNumber(), ksp.getConvergedReason()
        if trial.solver["name"] == "bcgsl" and ksp.getPCSide() == PETSc.PC.Side.RIGHT:
            ksp.getPC().apply(x, preconditioned := x.duplicate())  # x is the y of A M y = b
            x = min(preconditioned, x, key=problem.true_residual)
    finally:
        counter.ksp = None
    ksp.destroy()  # it is collective, so not after an exception
    # bcgsl reports every other iteration only.
    history = np.array([norms.get(i, math.nan) for i in range(iterations + 1 if norms else 0)])
    failure = None if code > 0 else _FAILURES.get(code, Reason.BREAKDOWN_RHO)
    b_norm = (problem.original or problem).b.norm() or 1.0
    return Answer(problem.entries(x), failure, iterations, counter.count, history / b_norm)
