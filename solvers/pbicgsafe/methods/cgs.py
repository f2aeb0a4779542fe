"""Sonneveld's CGS, which p-BiCGSafe-auto turns to when it stalls. docs/auto.md gives the reasoning.

It is flexible, and has one reduction per iteration: with s = A M r and w = A M q as the two products,
v = A M p follows a recurrence, and so its inner product with r* is known as soon as β is.
"""

from typing import Any

from pbicgsafe.engine.compiler import Array, Scalar
from pbicgsafe.engine.packs import dot, packed, packs, total, zero
from pbicgsafe.engine.steps import Routine, Slot, kernel
from pbicgsafe.methods.base import Method
from pbicgsafe.methods.coefficients import alpha
from pbicgsafe.methods.space import FIRST_OWN, SHADOW, R, Space, X
from pbicgsafe.methods.stall import LONG, StallWatch
from pbicgsafe.settings import Settings
from pbicgsafe.storage.diagonals import product

Q, MQ, AP, W, S, MR, ROWS = range(FIRST_OWN, FIRST_OWN + 7)
DOTS = 5


@kernel(sums=DOTS, flops=10)
def inner_products(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    v = packed(V)
    ρ = g = h = σ = rr = zero(v)
    for k in packs(v, lo, hi):
        r, shadow = v[R, k], v[SHADOW, k]
        ρ += dot(shadow, r)
        g += dot(shadow, product(A, v, S, k, True))
        h += dot(shadow, v[W, k])
        σ += dot(shadow, v[AP, k])
        rr += dot(r, r)
    sums[0], sums[1], sums[2], sums[3], sums[4] = total(ρ), total(g), total(h), total(σ), total(rr)


@kernel(flops=16)
def along_u(A: None, V: Array, lo: int, hi: int, sums: Array, Mr: int, Mq: int, α: Scalar, β: Scalar) -> None:
    """The step along u = r + β q, and the next q."""
    v = packed(V)
    for k in packs(v, lo, hi):
        r, w = v[R, k], v[W, k]
        Au = v[S, k] + β * w
        v[X, k] = v[X, k] + α * (v[Mr, k] + β * v[Mq, k])
        v[AP, k] = Ap = Au + β * (w + β * v[AP, k])
        v[Q, k] = r + β * v[Q, k] - α * Ap
        v[R, k] = r - α * Au


@kernel(flops=4)
def along_q(A: Any, V: Array, lo: int, hi: int, sums: Array, Mq: int, α: Scalar) -> None:
    v = packed(V)
    for k in packs(v, lo, hi):
        v[R, k] = v[R, k] - α * product(A, v, W, k, True)
        v[X, k] = v[X, k] + α * v[Mq, k]


@Routine
def iterate(
    compute_Mr: Slot,
    compute_s: Slot,
    reduce: Slot,
    report: Slot,
    stall: StallWatch,
    step_along_u: Slot,
    compute_Mq: Slot,
    compute_w_and_step: Slot,
) -> None:
    earlier_ρ: Scalar = 0.0
    while True:
        compute_Mr()
        compute_s()
        ρ, g, h, σ, rr = reduce()
        report(rr)
        stall.watch(rr.real, True)
        β = ρ / earlier_ρ if earlier_ρ else 0.0
        α, earlier_ρ = alpha(ρ, g + β * (2 * h + β * σ)), ρ
        step_along_u(α, β)
        compute_Mq()
        compute_w_and_step(α)


def arguments(space: Space, settings: Settings) -> dict[str, Any]:
    Mr, Mq = (MR, MQ) if space.M else (R, Q)
    return {
        "compute_Mr": space.preconditioner(R, MR),
        "compute_s": space.product_with(Mr, S, inner_products, plain=True),
        "reduce": space.blocking_reduction(DOTS),
        "report": space.report,
        "stall": StallWatch(space, LONG),  # its residual rises before it falls
        "step_along_u": space.sweep(along_u, (Mr, Mq)),
        "compute_Mq": space.preconditioner(Q, MQ),
        "compute_w_and_step": space.product_with(Mq, W, along_q, (Mq,), plain=True),
    }


FORM = Method("p-bicgsafe-auto", iterate, arguments, ROWS, confirms=True, flexible=True)
