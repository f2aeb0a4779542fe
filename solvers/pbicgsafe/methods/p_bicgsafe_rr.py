"""p-BiCGSafe with residual replacement, the paper's Algorithm 4.1."""

import sys
from collections.abc import Sequence
from typing import Any

from pbicgsafe.engine.compiler import Array, Scalar
from pbicgsafe.engine.packs import packed, packs
from pbicgsafe.engine.state import state
from pbicgsafe.engine.steps import Slot, kernel
from pbicgsafe.methods import p_bicgsafe, ssbicgsafe2
from pbicgsafe.methods.base import Method
from pbicgsafe.methods.p_bicgsafe import AW, G, L, Repair
from pbicgsafe.methods.space import Aim, R, Space, X
from pbicgsafe.methods.ssbicgsafe2 import S, T, U, W, Y
from pbicgsafe.settings import Settings
from pbicgsafe.storage.diagonals import product

B, ROWS = p_bicgsafe.ROWS, p_bicgsafe.ROWS + 1


@kernel()
def keep_b(A: None, V: Array, lo: int, hi: int, sums: Array) -> None:
    v = packed(V)
    for k in packs(lo, hi):
        v[B, k] = v[R, k]


@kernel(flops=1)
def true_residual(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    v = packed(V)
    for k in packs(lo, hi):
        v[R, k] = v[B, k] - product(A, v, AW, k, False)


@state
class Replacement(Repair):
    """Every m-th iteration before M computes w, r, l, g and s from their definitions.

    The paper computes q = A o there as well. Nothing then reads q, so that product is left out.
    """

    m: int
    M: int
    keep_b: Slot
    update_u: Slot
    compute_w: Slot
    update_x: Slot
    compute_r: Slot
    compute_l: Slot
    compute_g: Slot
    compute_s: Slot
    note: Slot

    def __init__(self, space: Space, settings: Settings) -> None:
        until = sys.maxsize if settings.replace_until is None else settings.replace_until
        self.updates_x, self.m, self.M = (
            True,
            min(settings.replace_every, sys.maxsize),
            min(until, sys.maxsize),
        )
        self.keep_b = space.sweep(keep_b)
        self.update_u = space.sweep(ssbicgsafe2.direction)
        self.compute_w = space.product(U, W)
        self.update_x = space.sweep(ssbicgsafe2.step, (R, U))
        self.compute_r = space.product_with(X, AW, true_residual)
        self.compute_l, self.compute_g = space.product(T, L), space.product(Y, G)
        self.compute_s = space.product_with(R, S, ssbicgsafe2.inner_products)
        self.note = space.refreshes.append

    def begin(self, aim: Aim) -> None:
        self.keep_b()

    def took_step(self, i: int, dots: Sequence[Scalar], α: Scalar, β: Scalar, ζ: Scalar, η: Scalar) -> bool:
        if i % self.m or i == 0 or i >= self.M:
            return False
        self.update_u(β, ζ, η)
        self.compute_w()
        self.update_x(α, β, ζ, η)
        self.compute_r()
        self.compute_l()
        self.compute_g()
        self.compute_s()
        self.note(i)
        return True


def arguments(space: Space, settings: Settings) -> dict[str, Any]:
    return p_bicgsafe.arguments(space, settings, Replacement(space, settings))


METHOD = Method("p-bicgsafe-rr", p_bicgsafe.iterate, arguments, ROWS, pipelined=True)
