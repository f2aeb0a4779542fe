"""What a solve returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np


class Reason(StrEnum):
    """Why a solve stopped."""

    CONVERGED = "converged"
    """The true residual meets the tolerance, or the recurrence's if that is trusted."""
    RESIDUAL_GAP = "residual_gap"
    """The recurrence residual met the tolerance and the true residual does not. Only without safeguards."""
    MAX_ITERATIONS = "max_iterations"
    STAGNATION = "stagnation"
    """Restarts no longer lower the true residual: the solve is stuck, or at this system's precision."""
    DIVERGED = "diverged"
    """The residual grew beyond recovery, or a KSP's convergence test gave up."""
    BREAKDOWN_RHO = "breakdown_rho"
    """(r*, r) is zero."""
    BREAKDOWN_ALPHA = "breakdown_alpha"
    """The denominator of α, which is (r*, A p), is zero."""
    BREAKDOWN_OMEGA = "breakdown_omega"
    """ω, or ζ, is zero or undefined."""
    NON_FINITE = "non_finite"
    """A number overflowed, or an operator returned NaN."""


@dataclass(frozen=True)
class Result:
    x: Any = field(repr=False)
    """The solution: an array or a PETSc Vec, and for many right-hand sides a matrix of the same kind."""
    reason: Reason
    iterations: int
    residuals: np.ndarray = field(repr=False)
    """The recurrence residual over ‖b‖, before each iteration and after the last."""
    true_residual: float
    """‖b − A x‖ / ‖b‖, recomputed from x."""
    matvecs: int
    """Products with A, those before and after the iterations included."""
    reductions: int
    """Global sums, those before and after the iterations included."""
    restarts: int
    refreshes: tuple[int, ...] = field(repr=False)
    """The iterations in which p-BiCGSafe-rr or p-BiCGSafe-auto recomputed vectors."""
    method: str
    product: str
    """How A was applied: diagonals, ell, blocks, csr, petsc or function."""
    pipelined_iterations: int = 0
    """How many of the iterations overlapped their reductions with a product."""
    progress: str = "none"
    """What drove those reductions on meanwhile: polled, thread, partial or none."""
    permuted: bool = False
    """Whether our ILU had to permute the rows to fill its diagonal, on any rank."""
    cgs_iterations: int = 0
    """Always 0. No method turns to CGS."""
    idr_iterations: int = 0
    """How many of the iterations were those of IDR(s), which the default method turns to when it is late."""
    preconditioner: str = "none"
    """The one in use at the end: its name, with any other drop tolerance of ilut; none; or other if it is not ours."""

    @property
    def converged(self) -> bool:
        """Whether the true residual meets the tolerance, or the recurrence's if that is trusted. In every column."""
        return self.reason is Reason.CONVERGED

    @property
    def columns(self) -> "tuple[Result, ...]":
        """The result of each right-hand side. Of a single one, that is this result."""
        return (self,)


@dataclass(frozen=True, repr=False)
class _OfColumns(Result):
    _columns: tuple[Result, ...] = ()

    @property
    def columns(self) -> tuple[Result, ...]:
        return self._columns


def of_no_solve(x: Any, reason: Reason, residual: float, method: str, preconditioner: str) -> Result:
    history = np.array([residual])
    return Result(x, reason, 0, history, residual, 0, 0, 0, (), method, "none", preconditioner=preconditioner)


def of_columns(x: Any, columns: Sequence[Result], method: str, preconditioner: str) -> Result:
    """The reason is that of the first column that failed, and the history that of the longest solve."""
    some = columns or [of_no_solve(x, Reason.CONVERGED, 0.0, method, preconditioner)]
    own = {
        "x": x,
        "reason": next((each.reason for each in some if not each.converged), Reason.CONVERGED),
        "true_residual": float(np.max([each.true_residual for each in some])),
        "preconditioner": preconditioner,
        **{name: sum(getattr(each, name) for each in some) for name in ("matvecs", "reductions", "restarts")},
    }
    return _OfColumns(**vars(max(some, key=lambda each: each.iterations)) | own, _columns=tuple(columns))
