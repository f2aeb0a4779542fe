"""Flexible BiCGSafe: the form of p-BiCGSafe-auto that is not pipelined. docs/auto.md gives the reasoning.

It is ssBiCGSafe2 with M r and M u in place of r and u wherever they feed p, z or a product. Then A p = o
and A z = y whatever M does, so r stays b − A x, and x needs no further M.
"""

from collections.abc import Iterator
from typing import Any

from pbicgsafe.kernels.compiler import Array, Scalar, kernel
from pbicgsafe.kernels.packs import dot, packed, packs, total, zero
from pbicgsafe.methods import ssbicgsafe2
from pbicgsafe.methods.base import HalfStep, Method
from pbicgsafe.methods.shadow import ShadowWatch
from pbicgsafe.methods.ssbicgsafe2 import (
    DOTS,
    P_LESS_U,
    RHO,
    RR,
    SR,
    SS,
    Coefficients,
    S,
    T,
    U,
    W,
    add_dots,
    no_dots,
    store_dots,
)
from pbicgsafe.settings import Settings
from pbicgsafe.space import TRIAL, R, Space, X
from pbicgsafe.storage.diagonals import product

MR, ROWS = ssbicgsafe2.ROWS, ssbicgsafe2.ROWS + 1
MU = TRIAL  # M u is used up before the next yield
TT, TS, TR, ALL_DOTS = range(DOTS, DOTS + 4)
CANCELLATION = 1e-13
"""A bound on the rounding error of `_may_stop_halfway`, as a share of its terms."""


@kernel(sums=ALL_DOTS)
def inner_products(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    """The nine of ssBiCGSafe2, and three that foretell the residual at the half step."""
    v = packed(V)
    dots = no_dots(v)
    tt = ts = tr = zero(v)
    for k in packs(v, lo, hi):
        s, t = product(A, v, S, k, True), v[T, k]
        dots = add_dots(dots, v, k, s)
        tt += dot(t, t)
        ts += dot(t, s)
        tr += dot(t, v[R, k])
    store_dots(dots, sums)
    sums[TT], sums[TS], sums[TR] = total(tt), total(ts), total(tr)


@kernel(sums=1)
def half_step(A: None, V: Array, lo: int, hi: int, sums: Array, Mr: int, α: Scalar, β: Scalar) -> None:
    """x + α p, and the square of its residual r − α o."""
    v = packed(V)
    square = zero(v)
    for k in packs(v, lo, hi):
        v[TRIAL, k] = v[X, k] + α * (v[Mr, k] + β * v[P_LESS_U, k])
        r = v[R, k] - α * (v[S, k] + β * v[T, k])
        square += dot(r, r)
    sums[0] = total(square)


def _may_stop_halfway(dots: list[Scalar], α: Scalar, β: Scalar, target: float) -> bool:
    """Whether ‖r − α s − α β t‖ is under the target, or too small to tell from the inner products."""
    a, c = α.conjugate(), (α * β).conjugate()
    squares = (dots[RR] + a * α * dots[SS] + c * α * β * dots[TT]).real
    mixed = (c * (α * dots[TS] - dots[TR]) - a * dots[SR]).real
    return squares + 2 * mixed <= target * target + CANCELLATION * squares


def iterate(space: Space, settings: Settings) -> Iterator[Scalar | HalfStep]:
    Mr, Mu = (MR, MU) if space.M else (R, U)
    compute_Mr, compute_Mu = space.preconditioner(R, Mr), space.preconditioner(U, Mu)
    compute_s = space.product_with(Mr, S, inner_products, plain=True)
    update_u, reduce = space.sweep(ssbicgsafe2.direction), space.blocking_reduction(ALL_DOTS)
    compute_w_and_update = space.product_with(Mu, W, ssbicgsafe2.step, (Mr, Mu), plain=True)
    coefficients, shadow, alone, sums = (
        Coefficients(settings),
        ShadowWatch(space),
        space.alone,
        space.vectors.sums,
    )

    compute_Mr()
    compute_s()
    dots = reduce()
    space.require_scale(dots[SS].real)
    yield dots[RR]
    while True:
        α, β, ζ, η = coefficients.advance(dots)
        shadow.watch(dots[RHO], dots[RR].real)
        if _may_stop_halfway(dots, α, β, space.target):
            space.sweep(half_step, (Mr,))(α, β)
            yield HalfStep((sums.item(0) if alone else space.blocking_reduction(1)()[0]).real)
        update_u(β, ζ, η)
        compute_Mu()
        compute_w_and_update(α, β, ζ, η)
        if alone:  # (r, r) is known now. Among ranks it waits for the one reduction.
            yield sums.item(0)
        compute_Mr()
        compute_s()
        dots = reduce()
        if not alone:
            yield dots[RR]


FORM = Method("p-bicgsafe-auto", iterate, ROWS, free=W, confirms=True, flexible=True, zeroed=S)
