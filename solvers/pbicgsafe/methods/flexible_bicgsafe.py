"""Flexible BiCGSafe: the form of p-BiCGSafe-auto that is not pipelined. docs/auto.md gives the reasoning.

It is ssBiCGSafe2 with M r and M u in place of r and u wherever they feed p, z or a product. Then A p = o
and A z = y whatever M does, so r stays b − A x, and x needs no further M.
"""

from collections.abc import Sequence
from typing import Any

from pbicgsafe.engine.compiler import Array, Scalar, helper
from pbicgsafe.engine.packs import dot, packed, packs, squared, total, zero
from pbicgsafe.engine.steps import Routine, Slot, kernel
from pbicgsafe.methods import ssbicgsafe2
from pbicgsafe.methods.base import Method
from pbicgsafe.methods.shadow import ShadowCosine
from pbicgsafe.methods.space import BETWEEN, SAFE_GAIN, Aim, R, Space, X
from pbicgsafe.methods.ssbicgsafe2 import (
    DOTS,
    P_LESS_U,
    RHO,
    RR,
    SS,
    Coefficients,
    S,
    T,
    U,
    W,
    Y,
    Z,
    add_dots,
    no_dots,
    store_dots,
)
from pbicgsafe.methods.status import LOST_SHADOW, STOPPED, UNSCALED
from pbicgsafe.settings import Settings
from pbicgsafe.storage.diagonals import product

MR, HALF, ROWS = range(ssbicgsafe2.ROWS, ssbicgsafe2.ROWS + 3)
MU = BETWEEN
TT, TS, TR, TY, ALL_DOTS = range(DOTS, DOTS + 5)
CANCELLATION = 1e-13
"""The rounding error of a squared residual that is foretold from inner products, as a share of (r, r)."""
INDEPENDENT = 1e-10
"""A vector adds to a span if this share of its square lies outside it."""


@kernel(sums=ALL_DOTS, flops=26)
def inner_products(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    """The nine of ssBiCGSafe2, and four that foretell the residual at the half step."""
    v = packed(V)
    dots = no_dots(v)
    tt = ts = tr = ty = zero(v)
    for k in packs(lo, hi):
        s, t = product(A, v, S, k, True), v[T, k]
        dots = add_dots(dots, v, k, s)
        tt += squared(t)
        ts += dot(t, s)
        tr += dot(t, v[R, k])
        ty += dot(t, v[Y, k])
    store_dots(dots, sums)
    sums[TT], sums[TS], sums[TR], sums[TY] = total(tt), total(ts), total(tr), total(ty)


@kernel(sums=1, flops=14)
def half_step(
    A: None, V: Array, lo: int, hi: int, sums: Array, Mr: int, ζ: Scalar, η: Scalar, θ: Scalar
) -> None:
    """x + ζ M r + η z + θ (p − M u), and the square of its residual r − ζ s − η y − θ t."""
    v = packed(V)
    square = zero(v)
    for k in packs(lo, hi):
        v[HALF, k] = v[X, k] + (ζ * v[Mr, k] + η * v[Z, k] + θ * v[P_LESS_U, k])
        r = v[R, k] - (ζ * v[S, k] + η * v[Y, k] + θ * v[T, k])
        square += squared(r)
    sums[0] = total(square)


@helper
def _least_residual(dots: Sequence[Scalar], target: float) -> tuple[bool, Scalar, Scalar, Scalar]:
    """Whether the least ‖r − ζ s − η y − θ t‖ is under the target or too small to tell, and then its ζ, η and θ.

    BiCG's own half step, r − α (s + β t), is among those tried. It is Gram-Schmidt on the inner products.
    """
    ss, yy, sy, sr, yr, _, _, _, rr, tt, ts, tr, ty = dots
    ss = ss.real
    if not ss > 0:
        return False, sr, sr, sr
    ζ, y_on_s, t_on_s = sr / ss, sy / ss, ts.conjugate() / ss
    η = θ = t_on_y = 0.0
    square, least = rr - ζ * sr.conjugate(), INDEPENDENT * tt.real
    tt, tr = tt - ts * t_on_s, tr - ts * ζ
    ys = sy.conjugate()
    left = (yy - ys * y_on_s).real
    if left > INDEPENDENT * yy.real:
        yr, ty = yr - ys * ζ, ty - ts * y_on_s
        η, t_on_y = yr / left, ty.conjugate() / left
        square, tt, tr = square - η * yr.conjugate(), tt - ty * t_on_y, tr - ty * η
    if tt.real > least:
        θ = tr / tt.real
        square -= θ * tr.conjugate()
    η -= θ * t_on_y
    return square.real <= target * target + CANCELLATION * rr.real, ζ - η * y_on_s - θ * t_on_s, η, θ


@Routine
def iterate(
    compute_Mr: Slot,
    compute_s: Slot,
    reduce: Slot,
    report: Slot,
    aim: Aim,
    take_half_step: Slot,
    sum_square: Slot,
    offer: Slot,
    coefficients: Coefficients,
    shadow: ShadowCosine,
    update_u: Slot,
    compute_Mu: Slot,
    compute_w_and_update: Slot,
    alone: bool,
    corrects: bool,
    renew_dots: Slot,
    own_dots: Slot,
) -> int:
    compute_Mr()
    compute_s()
    dots = reduce()
    # No product is spent on finding the size of A M, since this one tells.
    if not (aim.scaled or 1 / SAFE_GAIN < dots[SS].real / (aim.unit * aim.unit) < SAFE_GAIN):
        return UNSCALED
    aim.scaled = True
    if report(dots[RR]):
        return STOPPED
    while True:
        enough, ζ, η, θ = _least_residual(dots, aim.target)
        if enough:
            take_half_step(ζ, η, θ)
            if offer(sum_square()[0], HALF):
                return STOPPED
        α, β, ζ, η = coefficients.advance(dots)
        if coefficients.breakdown:
            return coefficients.breakdown
        if shadow.stays_small(dots[RHO], dots[RR].real):
            return LOST_SHADOW
        update_u(β, ζ, η)
        compute_Mu()
        compute_w_and_update(α, β, ζ, η)
        if alone:  # (r, r) is known now. Among ranks it waits for the one reduction.
            square, wanted = sum_square()[0].real, aim.target * aim.target
            # If another step like the first would end the solve, try without s, which would take M.
            # That is two steps of GMRES. Later it seldom gains.
            if corrects and not β and square > wanted and 0 < square * square < wanted * dots[RR].real:
                renew_dots()
                _, yy, _, _, yr, f, g, h, rr, tt, _, tr, ty = own_dots()
                o = 0.0 * β
                enough, ζ, η, θ = _least_residual(
                    (o + 1, yy, o, o, yr, f, g, h, rr, tt, o, tr, ty), aim.target
                )
                if enough:
                    take_half_step(ζ, η, θ)
                    if offer(sum_square()[0], HALF):
                        return STOPPED
            if report(square):
                return STOPPED
        compute_Mr()
        compute_s()
        dots = reduce()
        if not alone and report(dots[RR]):
            return STOPPED


def arguments(space: Space, settings: Settings) -> dict[str, Any]:
    Mr, Mu = (MR, MU) if space.M else (R, U)
    corrects = space.alone and bool(space.M)
    return {
        "compute_Mr": space.preconditioner(R, MR),
        "compute_s": space.product_with(Mr, S, inner_products, plain=True),
        "reduce": space.blocking_reduction(ALL_DOTS),
        "report": space.report,
        "aim": space.aim,
        "take_half_step": space.sweep(half_step, (Mr,)),
        "sum_square": space.own_sums(1) if space.alone else space.blocking_reduction(1),
        "offer": space.offer,
        "coefficients": Coefficients(settings.safeguards),
        "shadow": ShadowCosine(space),
        "update_u": space.sweep(ssbicgsafe2.direction),
        "compute_Mu": space.preconditioner(U, MU),
        "compute_w_and_update": space.product_with(Mu, W, ssbicgsafe2.step, (Mr, Mu), plain=True),
        "alone": space.alone,
        "corrects": corrects,
        "renew_dots": space.sweep(inner_products) if corrects else space.own_sums(0),
        "own_dots": space.own_sums(ALL_DOTS),
    }


FORM = Method("p-bicgsafe-auto", iterate, arguments, ROWS, confirms=True, flexible=True, zeroed=S)
