"""Pipelined BiCGSafe, the paper's Algorithm 3.1. One reduction per iteration, behind the product A s.

It is ssBiCGSafe2 with recurrences for s = A r, w = A u, l = A t and g = A y.
"""

from collections.abc import Iterator
from typing import Any

from pbicgsafe.kernels.compiler import Array, Scalar, kernel
from pbicgsafe.kernels.packs import packed, packs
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
Q = L  # q is made from the old l, and the new l from q


@kernel()
def step(
    A: None, V: Array, lo: int, hi: int, sums: Array, α: Scalar, β: Scalar, ζ: Scalar, η: Scalar
) -> None:
    v = packed(V)
    for k in packs(v, lo, hi):
        r, s, u, y = v[R, k], v[S, k], v[U, k], v[Y, k]
        o = s + β * v[T, k]
        v[U, k] = u = ζ * o + η * (y + β * u)
        v[Q, k] = q = v[AS, k] + β * v[L, k]
        v[W, k] = w = ζ * q + η * (v[G, k] + β * v[W, k])
        v[T, k] = o - w
        v[Y, k] = y = ζ * s + η * y - α * w
        update_x(v, k, r, u, α, β, ζ, η)
        v[R, k] = r - α * o - y


@kernel(sums=DOTS)
def auxiliaries(A: Any, V: Array, lo: int, hi: int, sums: Array, α: Scalar, ζ: Scalar, η: Scalar) -> None:
    v = packed(V)
    dots = no_dots(v)
    for k in packs(v, lo, hi):
        Aw, q = product(A, v, AW, k, False), v[Q, k]
        v[L, k] = q - Aw
        v[G, k] = g = ζ * v[AS, k] + η * v[G, k] - α * Aw
        v[S, k] = s = v[S, k] - α * q - g
        dots = add_dots(dots, v, k, s)
    store_dots(dots, sums)


class Repair:
    """What a variant does about the drift of the recurrences. The plain method does nothing."""

    sums = DOTS
    """How many inner products each reduction carries."""

    def review(self, dots: list[Scalar]) -> None:
        """Look at a reduction's sums, before any coefficient is made from them."""

    def took_step(self, i: int, dots: list[Scalar], α: Scalar, β: Scalar, ζ: Scalar, η: Scalar) -> bool:
        """Take iteration i in place of the recurrences, up to the next inner products, or return False."""
        return False


def pipeline(space: Space, coefficients: Coefficients, repair: Repair) -> Iterator[Scalar]:
    compute_As, update = space.product(S, AS), space.sweep(step)
    compute_Aw_and_update = space.product_with(W, AW, auxiliaries)
    start, wait = space.reduction(repair.sums)

    space.product_with(R, S, ssbicgsafe2.inner_products)()
    i = space.first_iteration
    while True:
        start()
        compute_As()
        dots = wait()
        yield dots[RR]
        repair.review(dots)
        α, β, ζ, η = coefficients.advance(dots)
        if not repair.took_step(i, dots, α, β, ζ, η):
            update(α, β, ζ, η)
            compute_Aw_and_update(α, ζ, η)
        i += 1


def iterate(space: Space, settings: Settings) -> Iterator[Scalar]:
    return pipeline(space, Coefficients(settings), Repair())


METHOD = Method("p-bicgsafe", iterate, ROWS, free=AW, pipelined=True)
