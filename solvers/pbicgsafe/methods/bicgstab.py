"""BiCGStab (van der Vorst), the paper's Algorithm 2.1. Three reductions per iteration."""

from typing import Any

from pbicgsafe.engine.compiler import Array, Scalar
from pbicgsafe.engine.packs import dot, packed, packs, squared, total, zero
from pbicgsafe.engine.steps import Routine, Slot, kernel
from pbicgsafe.methods.base import Method
from pbicgsafe.methods.coefficients import alpha, beta, omega
from pbicgsafe.methods.space import FIRST_OWN, SHADOW, R, Space, X
from pbicgsafe.methods.status import STOPPED, ZERO_OMEGA
from pbicgsafe.settings import Settings
from pbicgsafe.storage.diagonals import product

P, AP, AT, ROWS = range(FIRST_OWN, FIRST_OWN + 4)
T = R  # r is not needed again once t is known


@kernel(sums=2, flops=4)
def residual_dots(A: None, V: Array, lo: int, hi: int, sums: Array) -> None:
    v = packed(V)
    ρ = rr = zero(v)
    for k in packs(lo, hi):
        ρ += dot(v[SHADOW, k], v[R, k])
        rr += dot(v[R, k], v[R, k])
    sums[0], sums[1] = total(ρ), total(rr)


@kernel(flops=4)
def direction(A: None, V: Array, lo: int, hi: int, sums: Array, β: Scalar, ω: Scalar) -> None:
    v = packed(V)
    for k in packs(lo, hi):
        v[P, k] = v[R, k] + β * (v[P, k] - ω * v[AP, k])


@kernel(sums=1, flops=2)
def sigma(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    v = packed(V)
    σ = zero(v)
    for k in packs(lo, hi):
        σ += dot(v[SHADOW, k], product(A, v, AP, k, True))
    sums[0] = total(σ)


@kernel(flops=2)
def half_step(A: None, V: Array, lo: int, hi: int, sums: Array, α: Scalar) -> None:
    v = packed(V)
    for k in packs(lo, hi):
        v[T, k] = v[R, k] - α * v[AP, k]


@kernel(sums=3, flops=6)
def omega_dots(A: Any, V: Array, lo: int, hi: int, sums: Array, safeguards: Scalar) -> None:
    v = packed(V)
    AtAt = Att = tt = zero(v)
    for k in packs(lo, hi):
        At, t = product(A, v, AT, k, True), v[T, k]
        AtAt += squared(At)
        Att += dot(At, t)
        if safeguards:
            tt += squared(t)
    sums[0], sums[1], sums[2] = total(AtAt), total(Att), total(tt)


@kernel(sums=2, flops=10)
def step(A: None, V: Array, lo: int, hi: int, sums: Array, α: Scalar, ω: Scalar) -> None:
    v = packed(V)
    ρ = rr = zero(v)
    for k in packs(lo, hi):
        t = v[T, k]
        v[X, k] = v[X, k] + α * v[P, k] + ω * t
        v[R, k] = r = t - ω * v[AT, k]
        ρ += dot(v[SHADOW, k], r)
        rr += squared(r)
    sums[0], sums[1] = total(ρ), total(rr)


@Routine
def iterate(
    begin: Slot,
    update_p: Slot,
    compute_Ap: Slot,
    reduce_σ: Slot,
    update_t: Slot,
    compute_At: Slot,
    reduce_ω: Slot,
    update_x_r: Slot,
    reduce_ρ: Slot,
    report: Slot,
    guarded: bool,
) -> int:
    begin()
    ρ, rr = reduce_ρ()
    if report(rr):
        return STOPPED
    β = ω = 0.0
    while True:
        update_p(β, ω)
        compute_Ap()
        α, breakdown = alpha(ρ, reduce_σ()[0])
        if breakdown:
            return breakdown
        update_t(α)
        compute_At(guarded)
        AtAt, Att, tt = reduce_ω()
        ω = omega(AtAt, Att, tt, guarded)
        update_x_r(α, ω)
        ρ_new, rr = reduce_ρ()
        if report(rr):
            return STOPPED
        if not ω:
            return ZERO_OMEGA
        β, ρ = beta(α, ω, ρ_new, ρ), ρ_new


def arguments(space: Space, settings: Settings) -> dict[str, Any]:
    return {
        "begin": space.sweep(residual_dots),
        "update_p": space.sweep(direction),
        "compute_Ap": space.product_with(P, AP, sigma),
        "reduce_σ": space.blocking_reduction(1),
        "update_t": space.sweep(half_step),
        "compute_At": space.product_with(T, AT, omega_dots),
        "reduce_ω": space.blocking_reduction(3 if settings.safeguards else 2, results=3),
        "update_x_r": space.sweep(step),
        "reduce_ρ": space.blocking_reduction(2),
        "report": space.report,
        "guarded": settings.safeguards,
    }


METHOD = Method("bicgstab", iterate, arguments, ROWS)
