"""p-BiCGSafe with residual replacement, the paper's Algorithm 4.1."""

from collections.abc import Iterator
from typing import Any

from pbicgsafe.kernels.compiler import Array, Scalar, kernel
from pbicgsafe.kernels.packs import packed, packs
from pbicgsafe.methods import p_bicgsafe, ssbicgsafe2
from pbicgsafe.methods.base import Method
from pbicgsafe.methods.p_bicgsafe import AW, G, L, Repair, pipeline
from pbicgsafe.methods.ssbicgsafe2 import Coefficients, S, T, U, W, Y
from pbicgsafe.settings import Settings
from pbicgsafe.space import R, Space, X
from pbicgsafe.storage.diagonals import product

B, ROWS = p_bicgsafe.ROWS, p_bicgsafe.ROWS + 1


@kernel(flops=1)
def true_residual(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    v = packed(V)
    for k in packs(v, lo, hi):
        v[R, k] = v[B, k] - product(A, v, AW, k, False)


class Replacement(Repair):
    """Every m-th iteration before M computes w, r, l, g and s from their definitions.

    The paper computes q = A o there as well. Nothing then reads q, so that product is left out.
    """

    updates_x = True

    def __init__(self, space: Space, settings: Settings) -> None:
        self.m, self.M, self.refreshes = (
            settings.replace_every,
            settings.replace_until,
            space.counts.refreshes,
        )
        space.vectors[B][:] = space.vectors[R]
        self.update_u, self.update_x = (
            space.sweep(ssbicgsafe2.direction),
            space.sweep(ssbicgsafe2.step, (R, U)),
        )
        self.compute_w = space.product(U, W)
        self.replacements = (
            space.product_with(X, AW, true_residual),
            space.product(T, L),
            space.product(Y, G),
            space.product_with(R, S, ssbicgsafe2.inner_products),
        )

    def took_step(self, i: int, dots: list[Scalar], α: Scalar, β: Scalar, ζ: Scalar, η: Scalar) -> bool:
        if i % self.m or i == 0 or (self.M is not None and i >= self.M):
            return False
        self.update_u(β, ζ, η)
        self.compute_w()
        self.update_x(α, β, ζ, η)
        for replace in self.replacements:
            replace()
        self.refreshes.append(i)
        return True


def iterate(space: Space, settings: Settings) -> Iterator[Scalar]:
    return pipeline(space, Coefficients(settings), Replacement(space, settings))


METHOD = Method("p-bicgsafe-rr", iterate, ROWS, free=AW, pipelined=True)
