"""The scalar formulas that the methods share, and their breakdowns."""

from math import inf, sqrt

from pbicgsafe.engine.compiler import Scalar, helper
from pbicgsafe.methods.status import OVERFLOW, RUNNING, ZERO_RHO, ZERO_SIGMA

RESCUED_COSINE = 0.7
"""Sleijpen and van der Vorst's bound: a step at this angle leaves the residual about as long as it was."""
LOST_COSINE = 1e-8
"""Below this, ω or ζ has lost half of its digits, and so has the next (r*, r)."""


@helper
def alpha(ρ: Scalar, σ: Scalar) -> tuple[Scalar, int]:
    """α = ρ / σ, where σ is (r*, A p), and the breakdown if there is one."""
    if not (ρ and σ):
        return ρ, ZERO_SIGMA if ρ else ZERO_RHO
    α = ρ / σ
    return α, RUNNING if abs(α) < inf else OVERFLOW


@helper
def beta(α: Scalar, ω: Scalar, ρ_new: Scalar, ρ: Scalar) -> Scalar:
    """For an ω that is not zero."""
    return (α / ω) * (ρ_new / ρ)


@helper
def omega(ss: Scalar, sr: Scalar, rr: Scalar, guarded: bool) -> Scalar:
    """The ω that minimises ‖r − ω s‖, from (s, s), (s, r) and (r, r).

    If s is zero, ω is 0 and not 0/0: the step may still reach the solution, and if not, the method breaks down.
    If `guarded`, a cosine between r and s that is under `LOST_COSINE` counts as `RESCUED_COSINE`.
    """
    ss = ss.real
    if not ss > 0:
        return 0.0
    if guarded and rr.real > 0 and abs(sr) < LOST_COSINE * sqrt(ss) * sqrt(rr.real):
        return (sr / abs(sr) if sr else 1.0) * RESCUED_COSINE * sqrt(rr.real / ss)
    return sr / ss


@helper
def zeta_eta(
    ss: Scalar, yy: Scalar, sy: Scalar, sr: Scalar, yr: Scalar, rr: Scalar, guarded: bool
) -> tuple[Scalar, Scalar]:
    """The ζ and η that minimise ‖r − ζ s − η y‖. If s and y are dependent, both are 0, as in `omega`.

    If `guarded`, the angle is bounded as in `omega`, for the parts of r and s that are orthogonal to y.
    """
    ss, yy, ys = ss.real, yy.real, sy.conjugate()
    determinant = ss * yy - (sy * ys).real
    numerator = yy * sr - sy * yr
    if guarded:
        if not determinant > 1e-14 * ss * yy:
            return omega(ss, sr, rr, guarded), 0.0
        ζ = omega(determinant, numerator, rr.real * yy - (yr * yr.conjugate()).real, guarded)
        if ζ != numerator / determinant:
            return ζ, (yr - ζ * ys) / yy
    elif not determinant:
        return 0.0, 0.0
    return numerator / determinant, (ss * yr - ys * sr) / determinant
