"""`solve`, and the stand-in for SciPy's `bicgstab`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pbicgsafe.checks import is_petsc, numeric, require_tolerance
from pbicgsafe.engine.compiler import Array
from pbicgsafe.names import DEFAULT_METHOD
from pbicgsafe.result import Reason, Result
from pbicgsafe.settings import Settings
from pbicgsafe.solver import Solver


class _OneOff(Solver):
    _one_off = True


def solve(
    A: Any,
    b: Any,
    method: str = DEFAULT_METHOD,
    x0: Any = None,
    rtol: float = Settings.rtol,
    atol: float = Settings.atol,
    maxiter: int = Settings.maxiter,
    M: Any = None,
    safeguards: bool = True,
    callback: Callable[[Any], object] | None = None,
    *,
    monitor: Callable[[int, float], object] | None = None,
    replace_every: int = Settings.replace_every,
    replace_until: int | None = None,
    product: str = "auto",
    threads: int | None = None,
    pipeline: bool | str = "auto",
    trust_recurrence: bool | str = "auto",
    keep_last: bool = False,
    s: int = Settings.s,
    memory_budget: float | None = None,
    trans: str = "N",
) -> Result:
    """Solve A x = b, until ‖b − A x‖ ≤ max(rtol ‖b‖, atol) or for `maxiter` iterations.

    Args:
        A: a SciPy sparse matrix, a dense array, a LinearOperator or a PETSc.Mat.
        b: the right-hand side, or a dense or sparse matrix with one in each column. x0 and the solution have its
            shape. With a PETSc.Mat they are PETSc.Vec, or PETSc.Mat.
        method: one of `pbicgsafe.METHODS`.
        x0: the initial guess, zero by default. It is never changed, and neither are A and b.
        M: a right preconditioner: "auto", "jacobi", "block-jacobi", "ilu" for ILU(0), "ilut", "amg" for multigrid,
            "lu", a `pbicgsafe.ILU`, `AMG`, `LU`, `Jacobi` or `BlockJacobi`, or an approximate inverse of A. With
            PETSc, that is a Mat or a PC. A PC is set up, for A if it has no operators yet.
        safeguards: whether to restart after a breakdown, go on until the true residual meets the
            tolerance, and return nearly the best x reached. False runs the method as printed.
        callback: called as `callback(x)` after each iteration.
        monitor: called as `monitor(iteration, residual)` for each entry of `Result.residuals`.
        replace_every: the paper's m, for p-bicgsafe-rr.
        replace_until: the paper's M, for p-bicgsafe-rr. None replaces to the end.
        product: how to multiply by a sparse A: "auto", "diagonals", "ell", "csr", or "petsc" for MatMult.
        threads: how many threads a large SciPy system, or many right-hand sides, may use. All cores by default.
        pipeline: whether p-bicgsafe-auto starts in its pipelined form or its flexible one. "auto" pipelines
            where a model says that the network's latency repays it.
        trust_recurrence: whether the recurrence residual alone decides convergence, for an A whose products
            are noisy. "auto" trusts it for PETSc's finite differences and Schur complements.
        keep_last: whether to return the last finite iterate at `maxiter`, and not the best.
        s: the shadow vectors of IDR(s), also when the default method turns to it.
        memory_budget: the bytes that "lu", "ilut" or "amg" may take on each rank, also under "auto". By default
            it is half of the machine's memory, shared among its ranks.
        trans: "T" solves with the transpose of A, and "H" with its conjugate transpose.

    Raises:
        ValueError, TypeError: for bad input, on every rank together.

    Example:
        >>> import pbicgsafe
        >>> result = pbicgsafe.solve([[4, 1], [2, 3]], [5, 5])
        >>> result.converged, result.x.round(6).tolist()
        (True, [1.0, 1.0])
    """
    with _OneOff(
        *(A, M, method, rtol, atol, maxiter, safeguards, callback),
        monitor=monitor,
        replace_every=replace_every,
        replace_until=replace_until,
        product=product,
        threads=threads,
        pipeline=pipeline,
        trust_recurrence=trust_recurrence,
        keep_last=keep_last,
        s=s,
        memory_budget=memory_budget,
    ) as solver:
        return solver.solve(b, x0, trans)


_BREAKDOWN_CODES = {
    Reason.BREAKDOWN_RHO: -10,
    Reason.BREAKDOWN_ALPHA: -11,
    Reason.BREAKDOWN_OMEGA: -11,
    Reason.NON_FINITE: -11,
    Reason.DIVERGED: -11,
}


def _in_scipys_type(x: Any, A: Any, b: Any) -> Any:
    """Single precision if A and b both are."""
    if not all(getattr(part, "dtype", None) in (np.float32, np.complex64) for part in (A, b)):
        return x
    with np.errstate(all="ignore"):
        return x.astype(np.complex64 if x.dtype.kind == "c" else np.float32)


def pbicgsafe(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[Array], object] | None = None,
    method: str = DEFAULT_METHOD,
    trust_recurrence: bool | str = "auto",
) -> tuple[Array, int]:
    """Solve A x = b, with the arguments and results of `scipy.sparse.linalg.bicgstab`.

    It stops once ‖b − A x‖ ≤ max(rtol ‖b‖, atol), or after `maxiter` iterations, 10 n by default.
    `info` is 0 on convergence, the number of iterations without it, and -10 or -11 after a breakdown.
    At `maxiter`, x is the last finite iterate. `method` and `trust_recurrence` are those of `solve`.

    Example:
        >>> from pbicgsafe import pbicgsafe
        >>> x, info = pbicgsafe([[4, 1], [2, 3]], [5, 5])
        >>> info
        0
    """
    if (
        len(shape := b.shape if hasattr(b, "shape") else () if is_petsc(A) else numeric(b, "b").shape) == 2
        and shape[1] != 1
    ):
        raise ValueError(
            f"b has shape {shape}, but this takes one right-hand side. `pbicgsafe.solve` takes many."
        )
    limit = maxiter
    if limit is None:
        limit = 10 * (A.getSize()[0] if is_petsc(A) else max(shape, default=1))
    if require_tolerance(rtol, "rtol", most=math.inf) == math.inf:
        rtol, atol = 0.0, math.inf + require_tolerance(atol, "atol", most=math.inf)
    watch = (lambda x: callback(_in_scipys_type(x, A, b))) if callable(callback) else callback
    result = solve(
        A, b, method, x0, rtol, atol, limit, M, True, watch, trust_recurrence=trust_recurrence, keep_last=True
    )
    info = 0 if result.converged else _BREAKDOWN_CODES.get(result.reason, max(result.iterations, 1))
    return _in_scipys_type(result.x, A, b), info
