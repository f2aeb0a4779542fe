"""When a run counts as a success."""

SUSPECT = 10
"""A run is flagged if its true residual is over this many times the tolerance."""
ROUNDING = 0.30
"""Rounding alone moves a count of iterations by up to this much."""


def stopped(status: str) -> bool:
    """Whether it met the paper's stopping rule, which looks at the recurrence residual alone."""
    return status in ("converged", "residual_gap")


def flagged(true_residual: float | None, rtol: float) -> bool:
    return true_residual is None or not true_residual <= SUSPECT * rtol


def succeeded(status: str, true_residual: float | None, rtol: float) -> bool:
    """Whether it met the paper's stopping rule, with a true residual that bears that out."""
    return stopped(status) and not flagged(true_residual, rtol)
