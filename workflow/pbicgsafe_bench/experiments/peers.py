"""PETSc's and SciPy's own solvers, under our stopping rule."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from petsc4py import PETSc

from pbicgsafe import Reason, Result
from pbicgsafe.errors import UserError
from pbicgsafe_bench.experiments import scipy_peers
from pbicgsafe_bench.experiments.problem import Problem
from pbicgsafe_bench.methods import Peer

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


@contextlib.contextmanager
def _options(ksp: Any, options: dict[str, Any]) -> Iterator[None]:
    """PETSc passes over an option that it does not know, and we do not."""
    database = PETSc.Options("peer_")
    try:
        for name, value in options.items():
            database.setValue(name, value)
        if options:
            ksp.setOptionsPrefix(database.prefix)
            ksp.setFromOptions()
        yield
        if unused := [name for name in options if hasattr(database, "used") and not database.used(name)]:
            raise UserError(f"PETSc's {ksp.getType()} has no option -{unused[0]}")
    finally:
        for name in options:
            database.delValue(name)


@functools.cache
def _takes_right(name: str) -> bool:
    """Whether this KSP can be preconditioned on the right, and so stop on the residual itself."""
    ksp, one = (
        PETSc.KSP().create(PETSc.COMM_SELF),
        PETSc.Mat().createDense(1, array=[1.0], comm=PETSc.COMM_SELF),
    )
    ksp.setType(name)
    ksp.setOperators(one)
    ksp.setPCSide(PETSc.PC.Side.RIGHT)
    try:
        ksp.setUp()
    except PETSc.Error:
        return False
    return True


def _result(
    problem: Problem, method: str, rtol: float, x: Any, failure: Reason | None, **counts: Any
) -> Result:
    """A peer's word is checked on the true residual, as ours is. Its reductions cannot be seen."""
    true_residual = problem.true_residual(x)
    reason = Reason.CONVERGED if true_residual <= rtol else failure or Reason.RESIDUAL_GAP
    fixed: dict[str, Any] = {"reductions": 0, "restarts": 0, "refreshes": (), "product": "petsc"}
    return Result(x=x, reason=reason, true_residual=true_residual, method=method, **(fixed | counts))


def _configure(ksp: Any, name: str, pc: Any) -> None:
    try:
        ksp.setType(name)
    except PETSc.Error:
        raise UserError(f"PETSc has no KSP type {name}") from None
    if pc is None:
        ksp.getPC().setType(PETSc.PC.Type.NONE)
    else:
        ksp.setPC(pc)
        if _takes_right(name):
            ksp.setPCSide(PETSc.PC.Side.RIGHT)


def petsc(
    problem: Problem, peer: Peer, limits: dict[str, Any], pc: Any, watched: bool, observe: Observe
) -> Result:
    """`watched` counts products and keeps the history, which costs time. `limits` may have the most `products`."""
    A, name, rtol = problem.A, peer["name"], limits["rtol"]
    ksp, x = PETSc.KSP().create(A.getComm()), problem.b.duplicate()
    counter = _Counter(A, ksp, limits.get("products", math.inf))
    norms: dict[int, float] = {}
    try:
        _configure(ksp, name, pc)
        ksp.setOperators(PETSc.Mat().createPython(A.getSizes(), counter, A.getComm()) if watched else A, A)
        ksp.setTolerances(rtol=rtol, atol=0.0, divtol=np.finfo(float).max, max_it=limits["maxiter"])
        if watched and "products" not in limits:
            ksp.setMonitor(lambda _, iteration, norm: norms.update({iteration: norm}))
        if observe:
            ksp.setMonitor(lambda _, iteration, norm: observe(iteration, norm, None))
        x.set(0)
        with _options(ksp, peer["options"]):
            ksp.solve(problem.b, x)
        iterations, code = ksp.getIterationNumber(), ksp.getConvergedReason()
        if name == "bcgsl" and ksp.getPCSide() == PETSc.PC.Side.RIGHT:  # it returns the y of A M y = b
            ksp.getPC().apply(x, preconditioned := x.duplicate())
            x = min(preconditioned, x, key=problem.true_residual)
    finally:
        counter.ksp = None
        ksp.destroy()
    # bcgsl reports every other iteration only.
    history = [norms.get(i, math.nan) for i in range(iterations + 1 if norms else 0)]
    return _result(
        *(problem, name, rtol, x, None if code > 0 else _FAILURES.get(code, Reason.BREAKDOWN_RHO)),
        iterations=iterations,
        residuals=np.array(history) / (problem.b.norm() or 1.0),
        matvecs=counter.count + 1,
    )


def as_scipy(A: Any) -> scipy.sparse.csr_array:
    """On one rank. It is kept, so that a timing does not pay for the copy."""
    if A.getAttr("scipy") is None:
        A.setAttr("scipy", scipy.sparse.csr_array(A.getValuesCSR()[::-1], A.getSize()))
    return A.getAttr("scipy")


def _as_operator(pc: Any, like: Any) -> Any:
    source, target = like.duplicate(), like.duplicate()

    def through(apply: Any, vector: np.ndarray) -> np.ndarray:
        source.array = vector
        apply(source, target)
        return target.array_r.copy()

    ways = (functools.partial(through, apply) for apply in (pc.apply, pc.applyTranspose))
    return scipy.sparse.linalg.LinearOperator((like.size,) * 2, *ways, dtype=float)


def scipys(
    problem: Problem, peer: Peer, limits: dict[str, Any], pc: Any, watched: bool, observe: Observe
) -> Result:
    """SciPy does not show its recurrence residual, so the history is of the true one."""
    A, b, x = as_scipy(problem.A), problem.b.array_r, problem.b.duplicate()
    norms, rtol, maxiter = [float(np.linalg.norm(b))], limits["rtol"], limits["maxiter"]

    def each(current: Callable[[], np.ndarray]) -> None:
        norms.append(
            float(np.linalg.norm(b - A @ current())) if watched and "products" not in limits else math.nan
        )
        if observe:
            observe(len(norms) - 1, norms[-1], None)

    # An iteration of a restarted solver is a whole cycle. It gets as many products as the others.
    products = limits.get("products", 2 * maxiter + 2)
    found = scipy_peers.solve(A, b, peer, rtol, maxiter, products, pc and _as_operator(pc, x), each)
    x.array = found.x
    return _result(
        *(problem, peer["name"], rtol, x, found.failure),
        iterations=found.iterations,
        residuals=np.array(norms) / (norms[0] or 1.0),
        matvecs=found.products + 1,
        product="scipy",
    )
