"""Why a method's loop has returned. Compiled code passes these as plain integers."""

from pbicgsafe.result import Reason

RUNNING = 0
STOPPED = 1
"""What a loop returns when `report` or `offer` tells it to stop. `Progress.status` then has one of the next eight."""

CONVERGED, AT_ROUNDING, GAVE_UP, AT_LIMIT = range(2, 6)
"""From the stopping criterion. Only a KSP accepts a true residual at the level of rounding, or gives up."""
RESIDUAL_GAP, GROWN, LATE, COSTLY = range(6, 10)
"""From the safeguards: the two residuals have parted; the residual has grown too far; it falls too slowly for this
method; or another preconditioner would cost less."""
ZERO_RHO, ZERO_SIGMA, ZERO_OMEGA, OVERFLOW = BREAKDOWNS = range(10, 14)
"""The method cannot take its next step."""
LOST_SHADOW, INEXACT, UNSCALED = range(14, 17)
"""The method asks for a new r*, for its flexible form as A M is not linear, or for A M to be scaled."""
STUCK = 17
"""Of a whole solve: restarts no longer close the gap between the two residuals."""

REASONS = {
    CONVERGED: Reason.CONVERGED,
    AT_LIMIT: Reason.MAX_ITERATIONS,
    ZERO_SIGMA: Reason.BREAKDOWN_ALPHA,
    ZERO_OMEGA: Reason.BREAKDOWN_OMEGA,
    OVERFLOW: Reason.NON_FINITE,
    RESIDUAL_GAP: Reason.RESIDUAL_GAP,
    **dict.fromkeys((AT_ROUNDING, LATE, COSTLY, STUCK), Reason.STAGNATION),
    **dict.fromkeys((GAVE_UP, GROWN), Reason.DIVERGED),
    **dict.fromkeys((ZERO_RHO, LOST_SHADOW), Reason.BREAKDOWN_RHO),
}
"""Of a solve that ends with this status."""
