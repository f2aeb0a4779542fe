"""PETSc's and SciPy's own solvers, under our stopping rule."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from petsc4py import PETSc

from pbicgsafe import Reason, Result
from pbicgsafe_bench.experiments.problem import Problem

Observe = Callable[[int, float, None], object] | None
"""As in `Instruments`, but a peer does not show its x."""
_KSP = PETSc.KSP.ConvergedReason
_FAILURES = {
    _KSP.DIVERGED_MAX_IT: Reason.MAX_ITERATIONS,
    _KSP.DIVERGED_DTOL: Reason.DIVERGED,
    _KSP.DIVERGED_NANORINF: Reason.NON_FINITE,
    _KSP.DIVERGED_PCSETUP_FAILED: Reason.NON_FINITE,
}


class _Counter:
    """A shell matrix that counts products."""

    def __init__(self, A: Any) -> None:
        self.A, self.count = A, 0

    def mult(self, shell: Any, x: Any, y: Any) -> None:
        self.count += 1
        self.A.mult(x, y)

    def multTranspose(self, shell: Any, x: Any, y: Any) -> None:
        self.count += 1
        self.A.multTranspose(x, y)


def _result(
    problem: Problem, method: str, rtol: float, x: Any, failure: Reason | None, **counts: Any
) -> Result:
    """A peer's word is checked on the true residual, as ours is. Its reductions cannot be seen."""
    true_residual = problem.true_residual(x)
    reason = Reason.CONVERGED if true_residual <= rtol else failure or Reason.RESIDUAL_GAP
    fixed: dict[str, Any] = {"reductions": 0, "restarts": 0, "refreshes": (), "product": "petsc"}
    return Result(x=x, reason=reason, true_residual=true_residual, method=method, **(fixed | counts))


def petsc(
    problem: Problem, method: str, rtol: float, maxiter: int, pc: Any, watched: bool, observe: Observe
) -> Result:
    """`watched` keeps the history and counts products, which costs time."""
    A, counter = problem.A, _Counter(problem.A)
    ksp = PETSc.KSP().create(A.getComm())
    ksp.setType(method)
    if pc is None:
        ksp.getPC().setType(PETSc.PC.Type.NONE)
    else:
        ksp.setPC(pc)
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
    ksp.setOperators(PETSc.Mat().createPython(A.getSizes(), counter, A.getComm()) if watched else A, A)
    ksp.setTolerances(rtol=rtol, atol=0.0, divtol=np.finfo(float).max, max_it=maxiter)
    norms: dict[int, float] = {}
    if watched:
        ksp.setMonitor(lambda _, iteration, norm: norms.update({iteration: norm}))
    if observe:
        ksp.setMonitor(lambda _, iteration, norm: observe(iteration, norm, None))
    x = problem.b.duplicate()
    x.set(0)
    ksp.solve(problem.b, x)
    iterations, code = ksp.getIterationNumber(), ksp.getConvergedReason()
    ksp.destroy()
    if pc and method == "bcgsl":  # on the right it returns the y of A M y = b
        pc.apply(x, preconditioned := x.duplicate())
        x = min(x, preconditioned, key=problem.true_residual)
    # bcgsl reports every other iteration only.
    history = [norms.get(i, math.nan) for i in range(iterations + 1 if watched else 0)]
    return _result(
        *(problem, method, rtol, x, None if code > 0 else _FAILURES.get(code, Reason.BREAKDOWN_RHO)),
        iterations=iterations,
        residuals=np.array(history) / (problem.b.norm() or 1.0),
        matvecs=counter.count + 1,
    )


def as_scipy(A: Any) -> scipy.sparse.csr_array:
    """On one rank. It is kept, so that a timing does not pay for the copy."""
    if A.getAttr("scipy") is None:
        A.setAttr("scipy", scipy.sparse.csr_array(A.getValuesCSR()[::-1], A.getSize()))
    return A.getAttr("scipy")


def scipy_bicgstab(
    problem: Problem, method: str, rtol: float, maxiter: int, pc: Any, watched: bool, observe: Observe
) -> Result:
    """SciPy does not show its recurrence residual, so the history is of the true one."""
    A, b, x = as_scipy(problem.A), problem.b.array_r, problem.b.duplicate()
    norms, products = [float(np.linalg.norm(b))], 0

    def count(current: np.ndarray) -> None:
        norms.append(float(np.linalg.norm(b - A @ current)) if watched else math.nan)
        if observe:
            observe(len(norms) - 1, norms[-1], None)

    def precondition(vector: np.ndarray) -> np.ndarray:
        pc.apply(PETSc.Vec().createWithArray(vector.copy(), comm=x.getComm()), x)
        return x.array_r.copy()

    def multiply(vector: np.ndarray) -> np.ndarray:
        nonlocal products
        products += 1
        return A @ vector

    counted = scipy.sparse.linalg.LinearOperator(A.shape, multiply, dtype=A.dtype)
    M = None if pc is None else scipy.sparse.linalg.LinearOperator(A.shape, precondition, dtype=A.dtype)
    with np.errstate(all="ignore"):
        x.array, info = scipy.sparse.linalg.bicgstab(
            counted, b, rtol=rtol, maxiter=maxiter, M=M, callback=count
        )
    if info == 0 and products % 2:  # it stopped halfway through an iteration, and made no callback
        count(x.array_r)
    failures = {0: None, -10: Reason.BREAKDOWN_RHO, -11: Reason.BREAKDOWN_OMEGA}
    return _result(
        *(problem, method, rtol, x, failures.get(info, Reason.MAX_ITERATIONS)),
        iterations=len(norms) - 1,
        residuals=np.array(norms) / (norms[0] or 1.0),
        matvecs=products + 1,
        product="scipy",
    )
