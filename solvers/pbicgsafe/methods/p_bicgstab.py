"""Pipelined BiCGStab (Cools and Vanroose). Two reductions per iteration, each behind a product."""

from typing import Any

from pbicgsafe.engine.compiler import Array, Scalar
from pbicgsafe.engine.header import poll
from pbicgsafe.engine.packs import dot, packed, packs, squared, total, zero
from pbicgsafe.engine.steps import Routine, Slot, kernel
from pbicgsafe.methods.base import Method
from pbicgsafe.methods.coefficients import alpha, beta, omega
from pbicgsafe.methods.space import FIRST_OWN, SHADOW, R, Space, X
from pbicgsafe.methods.status import STOPPED, ZERO_OMEGA
from pbicgsafe.settings import Settings
from pbicgsafe.storage.diagonals import product

P, S, Z, AZ, W, T, ROWS = range(FIRST_OWN, FIRST_OWN + 7)  # AZ is the authors' v
Q, Y = R, W  # r and w are not needed again once q and y are known
OLD_Q = T  # from when t is used up until the next one overwrites it


@kernel(sums=3, flops=22)
def half_step(
    A: None, V: Array, lo: int, hi: int, sums: Array, α: Scalar, β: Scalar, ω: Scalar, safeguards: Scalar
) -> None:
    v = packed(V)
    yy = yq = qq = zero(v)
    for k in packs(lo, hi):
        r, w, s, z = v[R, k], v[W, k], v[S, k], v[Z, k]
        v[P, k] = r + β * (v[P, k] - ω * s)
        v[S, k] = s = w + β * (s - ω * z)
        v[Z, k] = z = v[T, k] + β * (z - ω * v[AZ, k])
        v[Q, k] = q = r - α * s
        v[Y, k] = y = w - α * z
        yy += squared(y)
        yq += dot(y, q)
        if safeguards:
            qq += squared(q)
    sums[0], sums[1], sums[2] = total(yy), total(yq), total(qq)


@kernel(sums=5, flops=16)
def step(A: None, V: Array, lo: int, hi: int, sums: Array, α: Scalar, ω: Scalar) -> None:
    v = packed(V)
    ρ = σ_w = σ_s = σ_z = rr = zero(v)
    for k in packs(lo, hi):
        q, y, shadow = v[Q, k], v[Y, k], v[SHADOW, k]
        v[R, k] = r = q - ω * y
        v[W, k] = w = y - ω * (v[T, k] - α * v[AZ, k])
        v[OLD_Q, k] = q
        ρ += dot(shadow, r)
        σ_w += dot(shadow, w)
        σ_s += dot(shadow, v[S, k])
        σ_z += dot(shadow, v[Z, k])
        rr += squared(r)
    sums[0], sums[1], sums[2], sums[3], sums[4] = total(ρ), total(σ_w), total(σ_s), total(σ_z), total(rr)


@kernel(flops=4)
def window(A: Any, V: Array, lo: int, hi: int, sums: Array, α: Scalar, ω: Scalar) -> None:
    """While the second reduction is under way: x, and t = A w."""
    v = packed(V)
    for k in packs(lo, hi):
        poll(V, k)
        v[X, k] = v[X, k] + α * v[P, k] + ω * v[OLD_Q, k]
        product(A, v, T, k, True)


@Routine
def iterate(
    compute_w: Slot,
    start_ρ: Slot,
    update_x_and_compute_t: Slot,
    wait_ρ: Slot,
    report: Slot,
    update_q_y: Slot,
    start_ω: Slot,
    compute_v: Slot,
    wait_ω: Slot,
    update_r_w: Slot,
    guarded: bool,
) -> int:
    compute_w()
    update_r_w(0.0, 0.0)  # changes nothing, and gives the first inner products
    α = β = ω = ρ_old = 0.0
    while True:
        start_ρ()
        update_x_and_compute_t(α, ω)
        ρ, σ_w, σ_s, σ_z, rr = wait_ρ()
        if report(rr):
            return STOPPED
        if ρ_old:
            if not ω:
                return ZERO_OMEGA
            β = beta(α, ω, ρ, ρ_old)
        α, breakdown = alpha(ρ, σ_w + β * σ_s - β * ω * σ_z)
        if breakdown:
            return breakdown
        ρ_old = ρ
        update_q_y(α, β, ω, guarded)
        start_ω()
        compute_v()
        yy, yq, qq = wait_ω()
        ω = omega(yy, yq, qq, guarded)
        update_r_w(α, ω)


def arguments(space: Space, settings: Settings) -> dict[str, Any]:
    start_ρ, wait_ρ = space.reduction(5)
    start_ω, wait_ω = space.reduction(3 if settings.safeguards else 2, results=3)
    return {
        "compute_w": space.product(R, W),
        "start_ρ": start_ρ,
        "update_x_and_compute_t": space.product_after(W, T, window),
        "wait_ρ": wait_ρ,
        "report": space.report,
        "update_q_y": space.sweep(half_step),
        "start_ω": start_ω,
        "compute_v": space.product(Z, AZ),
        "wait_ω": wait_ω,
        "update_r_w": space.sweep(step),
        "guarded": settings.safeguards,
    }


METHOD = Method("p-bicgstab", iterate, arguments, ROWS, pipelined=True)
