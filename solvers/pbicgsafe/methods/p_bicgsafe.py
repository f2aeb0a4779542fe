"""Pipelined BiCGSafe, the paper's Algorithm 3.1. One reduction per iteration, behind the product A s.

It is ssBiCGSafe2 with recurrences for s = A r, w = A u, l = A t and g = A y. The updates of p, z and
x, which no inner product needs, wait until the next reduction is under way.
"""

from collections.abc import Sequence
from typing import Any

from pbicgsafe.engine.compiler import Array, Scalar, inlined
from pbicgsafe.engine.header import poll
from pbicgsafe.engine.packs import Pack, Rows, packed, packs
from pbicgsafe.engine.state import State, state
from pbicgsafe.engine.steps import Routine, Slot, kernel
from pbicgsafe.methods import ssbicgsafe2
from pbicgsafe.methods.base import Method
from pbicgsafe.methods.space import Aim, R, Space
from pbicgsafe.methods.ssbicgsafe2 import (
    DOTS,
    RR,
    Coefficients,
    S,
    T,
    U,
    W,
    Y,
    add_dots,
    no_dots,
    store_dots,
    update_x,
)
from pbicgsafe.methods.status import RUNNING, STOPPED
from pbicgsafe.settings import Settings
from pbicgsafe.storage.diagonals import product

L, G, AS, AW, ROWS = range(ssbicgsafe2.ROWS, ssbicgsafe2.ROWS + 5)
OLD_R = AS  # from when A s is used up until the next one overwrites it


@kernel(flops=7)
def direction(A: None, V: Array, lo: int, hi: int, sums: Array, β: Scalar, ζ: Scalar, η: Scalar) -> None:
    v = packed(V)
    for k in packs(lo, hi):
        q = v[AS, k] + β * v[L, k]
        v[W, k] = ζ * q + η * (v[G, k] + β * v[W, k])


@inlined
def update_r(v: Rows, k: int, α: Scalar, β: Scalar, ζ: Scalar, η: Scalar) -> tuple[Pack, Pack]:
    """t, y and r, and u, which needs the old t and y. Returns A s and q."""
    r, s, y, w, As = v[R, k], v[S, k], v[Y, k], v[W, k], v[AS, k]
    o = s + β * v[T, k]
    v[U, k] = ζ * o + η * (y + β * v[U, k])
    v[T, k] = o - w
    v[Y, k] = y = ζ * s + η * y - α * w
    v[R, k] = r - α * o - y
    v[OLD_R, k] = r
    return As, As + β * v[L, k]


@kernel(sums=DOTS, flops=45)
def step(A: Any, V: Array, lo: int, hi: int, sums: Array, α: Scalar, β: Scalar, ζ: Scalar, η: Scalar) -> None:
    v = packed(V)
    dots = no_dots(v)
    for k in packs(lo, hi):
        Aw = product(A, v, AW, k, False)
        As, q = update_r(v, k, α, β, ζ, η)
        v[L, k] = q - Aw
        v[G, k] = g = ζ * As + η * v[G, k] - α * Aw
        v[S, k] = s = v[S, k] - α * q - g
        dots = add_dots(dots, v, k, s)
    store_dots(dots, sums)


@kernel(flops=11)
def window(
    A: Any, V: Array, lo: int, hi: int, sums: Array, α: Scalar, β: Scalar, ζ: Scalar, η: Scalar
) -> None:
    """While the reduction is under way: the last iteration's p, z and x, and A s."""
    v = packed(V)
    for k in packs(lo, hi):
        poll(V, k)
        update_x(v, k, v[OLD_R, k], v[U, k], α, β, ζ, η)
        product(A, v, AS, k, True)


@state
class Repair(State):
    """What a variant does about the drift of the recurrences. The plain method does nothing."""

    updates_x: bool
    """Whether its step includes p, z and x, which otherwise wait for the next window."""

    def begin(self, aim: Aim) -> None:
        """Before the first product."""

    def review(self, dots: Sequence[Scalar]) -> int:
        """Look at a reduction's sums, before any coefficient is made from them. A status ends the loop."""
        return RUNNING

    def took_step(self, i: int, dots: Sequence[Scalar], α: Scalar, β: Scalar, ζ: Scalar, η: Scalar) -> bool:
        """Take iteration i in place of the recurrences, up to the next inner products, or return False."""
        return False


@Routine
def iterate(
    i: int,
    aim: Aim,
    compute_s: Slot,
    start: Slot,
    compute_As: Slot,
    wait: Slot,
    report: Slot,
    repair: Repair,
    coefficients: Coefficients,
    update_w: Slot,
    compute_Aw_and_update: Slot,
    update_x_and_compute_As: Slot,
) -> int:
    repair.begin(aim)
    compute_s()
    start()
    compute_As()
    while True:
        dots = wait()
        if report(dots[RR]):
            return STOPPED
        request = repair.review(dots)
        if request:
            return request
        α, β, ζ, η = coefficients.advance(dots)
        if coefficients.breakdown:
            return coefficients.breakdown
        repaired = repair.took_step(i, dots, α, β, ζ, η)
        if not repaired:
            update_w(β, ζ, η)
            compute_Aw_and_update(α, β, ζ, η)
        start()
        if repaired and repair.updates_x:
            compute_As()
        else:
            update_x_and_compute_As(α, β, ζ, η)
        i += 1


def arguments(
    space: Space, settings: Settings, repair: Repair | None = None, sums: int = DOTS
) -> dict[str, Any]:
    start, wait = space.reduction(sums)
    return {
        "i": space.first_iteration,
        "aim": space.aim,
        "compute_s": space.product_with(R, S, ssbicgsafe2.inner_products),
        "start": start,
        "compute_As": space.product(S, AS),
        "wait": wait,
        "report": space.report,
        "repair": Repair() if repair is None else repair,
        "coefficients": Coefficients(settings.safeguards),
        "update_w": space.sweep(direction),
        "compute_Aw_and_update": space.product_with(W, AW, step),
        "update_x_and_compute_As": space.product_after(S, AS, window),
    }


METHOD = Method("p-bicgsafe", iterate, arguments, ROWS, pipelined=True)
