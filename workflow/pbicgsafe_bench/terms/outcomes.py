"""When a run counts as a success."""

import math

B_IS_ZERO = "b is zero"
ERROR, NO_PRECONDITIONER, NOT_APPLICABLE = "error", "no preconditioner", "not applicable"
"""Why a solver did not run. It may also have "crashed" or "timed out"."""
SUSPECT = 10
"""A run is flagged if its true residual is over this many times the tolerance."""
ROUNDING = 0.30
"""Rounding alone moves a count of iterations by up to this much."""
FAR = 3
"""A published count that is missed by more than this factor calls for the protocol study."""


def stopped(status: str) -> bool:
    """Whether it met the paper's stopping rule, which looks at the recurrence residual alone."""
    return status in ("converged", "residual_gap")


def flagged(true_residual: float | None, rtol: float) -> bool:
    return true_residual is None or not true_residual <= SUSPECT * rtol


def succeeded(status: str, true_residual: float | None, rtol: float) -> bool:
    """Whether it met the paper's stopping rule, with a true residual that bears that out."""
    return stopped(status) and not flagged(true_residual, rtol)


def miss(count: int | None, published: int | None) -> float:
    """How far a count is from the published one, as a share of it. None is no convergence."""
    if count is None or published is None:
        return 0.0 if count == published else math.inf
    return abs(count / published - 1)
