"""Flexible BiCGSafe: the form of p-BiCGSafe-auto that is not pipelined. docs/auto.md gives the reasoning.

It is ssBiCGSafe2 with M r and M u in place of r and u wherever they feed p, z or a product. Then A p = o
and A z = y whatever M does, so r stays b − A x, and x needs no further M.
"""

from collections.abc import Iterator
from typing import Any

from pbicgsafe.kernels.compiler import Array, Scalar, kernel
from pbicgsafe.kernels.packs import dot, packed, packs, total, zero
from pbicgsafe.methods import cgs, ssbicgsafe2
from pbicgsafe.methods.base import HalfStep, Method
from pbicgsafe.methods.shadow import ShadowWatch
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
from pbicgsafe.settings import Settings
from pbicgsafe.space import TRIAL, R, Space, X
from pbicgsafe.storage.diagonals import product

MR, ROWS = ssbicgsafe2.ROWS, ssbicgsafe2.ROWS + 1
MU = TRIAL  # M u is used up before the next yield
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
    for k in packs(v, lo, hi):
        s, t = product(A, v, S, k, True), v[T, k]
        dots = add_dots(dots, v, k, s)
        tt += dot(t, t)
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
    for k in packs(v, lo, hi):
        v[TRIAL, k] = v[X, k] + (ζ * v[Mr, k] + η * v[Z, k] + θ * v[P_LESS_U, k])
        r = v[R, k] - (ζ * v[S, k] + η * v[Y, k] + θ * v[T, k])
        square += dot(r, r)
    sums[0] = total(square)


def _last_half_step(dots: list[Scalar], target: float) -> tuple[Scalar, Scalar, Scalar] | None:
    """The ζ, η and θ that minimise ‖r − ζ s − η y − θ t‖, if that is under the target or too small to tell.

    BiCG's own half step, r − α (s + β t), is among those tried. It is Gram-Schmidt on the inner products.
    """
    ss, yy, sy, sr, yr, _, _, _, rr, tt, ts, tr, ty = dots
    if not (ss := ss.real) > 0:
        return None
    ζ, y_on_s, t_on_s = sr / ss, sy / ss, ts.conjugate() / ss
    η = θ = t_on_y = 0.0
    square, least = rr - ζ * sr.conjugate(), INDEPENDENT * tt.real
    tt, tr = tt - ts * t_on_s, tr - ts * ζ
    ys = sy.conjugate()
    if (left := (yy - ys * y_on_s).real) > INDEPENDENT * yy.real:
        yr, ty = yr - ys * ζ, ty - ts * y_on_s
        η, t_on_y = yr / left, ty.conjugate() / left
        square, tt, tr = square - η * yr.conjugate(), tt - ty * t_on_y, tr - ty * η
    if tt.real > least:
        θ = tr / tt.real
        square -= θ * tr.conjugate()
    if not square.real <= target * target + CANCELLATION * rr.real:
        return None
    η -= θ * t_on_y
    return ζ - η * y_on_s - θ * t_on_s, η, θ


def _first_correction(space: Space, square: float, before: float) -> tuple[Scalar, Scalar, Scalar] | None:
    """The same without s, which would take M. After the first step, whose β is 0, that is two steps of GMRES.

    It is worth a pass if another step like the first would end the solve. Later it seldom gains.
    """
    if not 0 < square * square < space.target**2 * before or square <= space.target**2:
        return None
    space.sweep(inner_products)()
    _, yy, _, _, yr, f, g, h, rr, tt, _, tr, ty = space.vectors.sums[:ALL_DOTS].tolist()
    return _last_half_step([1.0, yy, 0.0, 0.0, yr, f, g, h, rr, tt, 0.0, tr, ty], space.target)


def iterate(space: Space, settings: Settings) -> Iterator[Scalar | HalfStep]:
    Mr, Mu = (MR, MU) if space.M else (R, U)
    compute_Mr, compute_Mu = space.preconditioner(R, Mr), space.preconditioner(U, Mu)
    compute_s = space.product_with(Mr, S, inner_products, plain=True)
    update_u, reduce = space.sweep(ssbicgsafe2.direction), space.blocking_reduction(ALL_DOTS)
    compute_w_and_update = space.product_with(Mu, W, ssbicgsafe2.step, (Mr, Mu), plain=True)
    coefficients, shadow, alone, sums = (
        Coefficients(settings),
        ShadowWatch(space, settings),
        space.alone,
        space.vectors.sums,
    )

    compute_Mr()
    compute_s()
    dots = reduce()
    space.require_scale(dots[SS].real)
    yield dots[RR]
    while True:
        if weights := _last_half_step(dots, space.target):
            space.sweep(half_step, (Mr,))(*weights)
            yield HalfStep((sums.item(0) if alone else space.blocking_reduction(1)()[0]).real)
        α, β, ζ, η = coefficients.advance(dots)
        shadow.watch(dots[RHO], dots[RR].real)
        update_u(β, ζ, η)
        compute_Mu()
        compute_w_and_update(α, β, ζ, η)
        if alone:  # (r, r) is known now. Among ranks it waits for the one reduction.
            square = sums.item(0).real
            if not β and space.M and (weights := _first_correction(space, square, dots[RR].real)):
                space.sweep(half_step, (Mr,))(*weights)
                yield HalfStep(sums.item(0).real)
            yield square
        compute_Mr()
        compute_s()
        dots = reduce()
        if not alone:
            yield dots[RR]


FORM = Method(
    "p-bicgsafe-auto", iterate, ROWS, free=W, confirms=True, flexible=True, relief=cgs.FORM, zeroed=S
)
