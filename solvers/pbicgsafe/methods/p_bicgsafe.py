"""Pipelined BiCGSafe, the paper's Algorithm 3.1. One reduction per iteration, behind the product A s.

It is ssBiCGSafe2 with recurrences for s = A r, w = A u, l = A t and g = A y. The updates of p, z and
x, which no inner product needs, wait until the next reduction is under way.
"""

import itertools
from collections.abc import Iterator
from typing import Any

from numba.extending import register_jitable

from pbicgsafe.kernels.compiler import Array, Scalar, kernel
from pbicgsafe.kernels.packs import Pack, Rows, packed, packs
from pbicgsafe.kernels.polling import poll
from pbicgsafe.methods import ssbicgsafe2
from pbicgsafe.methods.base import Method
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
from pbicgsafe.settings import Settings
from pbicgsafe.space import R, Space
from pbicgsafe.storage.diagonals import product

L, G, AS, AW, ROWS = range(ssbicgsafe2.ROWS, ssbicgsafe2.ROWS + 5)
OLD_R = AS  # from when A s is used up until the next one overwrites it


@kernel(flops=7)
def direction(A: None, V: Array, lo: int, hi: int, sums: Array, β: Scalar, ζ: Scalar, η: Scalar) -> None:
    v = packed(V)
    for k in packs(v, lo, hi):
        q = v[AS, k] + β * v[L, k]
        v[W, k] = ζ * q + η * (v[G, k] + β * v[W, k])


@register_jitable(forceinline=True)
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
    for k in packs(v, lo, hi):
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
    for k in packs(v, lo, hi):
        poll(V, k)
        update_x(v, k, v[OLD_R, k], v[U, k], α, β, ζ, η)
        product(A, v, AS, k, True)


class Repair:
    """What a variant does about the drift of the recurrences. The plain method does nothing."""

    sums = DOTS
    """How many inner products each reduction carries."""
    updates_x = False
    """Whether its step includes p, z and x, which otherwise wait for the next window."""

    def review(self, dots: list[Scalar]) -> None:
        """Look at a reduction's sums, before any coefficient is made from them."""

    def took_step(self, i: int, dots: list[Scalar], α: Scalar, β: Scalar, ζ: Scalar, η: Scalar) -> bool:
        """Take iteration i in place of the recurrences, up to the next inner products, or return False."""
        return False


def pipeline(space: Space, coefficients: Coefficients, repair: Repair) -> Iterator[Scalar]:
    compute_As, update_x_and_compute_As = space.product(S, AS), space.product_after(S, AS, window)
    update_w, compute_Aw_and_update = space.sweep(direction), space.product_with(W, AW, step)
    start, wait = space.reduction(repair.sums)

    space.product_with(R, S, ssbicgsafe2.inner_products)()
    start()
    compute_As()
    for i in itertools.count(space.first_iteration):
        dots = wait()
        yield dots[RR]
        repair.review(dots)
        α, β, ζ, η = coefficients.advance(dots)
        if not (repaired := repair.took_step(i, dots, α, β, ζ, η)):
            update_w(β, ζ, η)
            compute_Aw_and_update(α, β, ζ, η)
        start()
        if repaired and repair.updates_x:
            compute_As()
        else:
            update_x_and_compute_As(α, β, ζ, η)


def iterate(space: Space, settings: Settings) -> Iterator[Scalar]:
    return pipeline(space, Coefficients(settings), Repair())


METHOD = Method("p-bicgsafe", iterate, ROWS, free=AW, pipelined=True)
