"""GPBi-CG (Zhang), the paper's Algorithm 2.2. Three reductions per iteration."""

from typing import Any

from pbicgsafe.engine.compiler import Array, Scalar
from pbicgsafe.engine.packs import dot, packed, packs, squared, total, zero
from pbicgsafe.engine.steps import Routine, Slot, kernel
from pbicgsafe.methods import bicgstab
from pbicgsafe.methods.base import Method
from pbicgsafe.methods.bicgstab import AP, AT, P, residual_dots, sigma
from pbicgsafe.methods.coefficients import alpha, beta, omega, zeta_eta
from pbicgsafe.methods.space import SHADOW, R, Space, X
from pbicgsafe.methods.status import STOPPED, ZERO_OMEGA
from pbicgsafe.settings import Settings
from pbicgsafe.storage.diagonals import product

T, U, Y, Z, ROWS = range(bicgstab.ROWS, bicgstab.ROWS + 5)
W = Y  # w is used once, to make y


@kernel(flops=5)
def direction(A: None, V: Array, lo: int, hi: int, sums: Array, β: Scalar) -> None:
    v = packed(V)
    for k in packs(lo, hi):
        v[W, k] = v[AT, k] + β * v[AP, k]
        v[P, k] = v[R, k] + β * (v[P, k] - v[U, k])


@kernel(flops=10)
def half_step(A: None, V: Array, lo: int, hi: int, sums: Array, α: Scalar, β: Scalar) -> None:
    v = packed(V)
    for k in packs(lo, hi):
        r, t, Ap = v[R, k], v[T, k], v[AP, k]
        v[Y, k] = t - r - α * v[W, k] + α * Ap
        v[U, k] = t - r + β * v[U, k]  # the bracket in the formula for u, while the old t is at hand
        v[T, k] = r - α * Ap


@kernel(sums=6, flops=12)
def zeta_dots(A: Any, V: Array, lo: int, hi: int, sums: Array, safeguards: Scalar) -> None:
    v = packed(V)
    a = b = c = d = e = tt = zero(v)
    for k in packs(lo, hi):
        At, t, y = product(A, v, AT, k, True), v[T, k], v[Y, k]
        a += squared(y)
        b += dot(At, t)
        c += dot(y, t)
        d += dot(At, y)
        e += squared(At)
        if safeguards:
            tt += squared(t)
    sums[0], sums[1], sums[2] = total(a), total(b), total(c)
    sums[3], sums[4], sums[5] = total(d), total(e), total(tt)


@kernel(sums=2, flops=19)
def step(A: None, V: Array, lo: int, hi: int, sums: Array, α: Scalar, ζ: Scalar, η: Scalar) -> None:
    v = packed(V)
    ρ = rr = zero(v)
    for k in packs(lo, hi):
        v[U, k] = u = ζ * v[AP, k] + η * v[U, k]
        v[Z, k] = z = ζ * v[R, k] + η * v[Z, k] - α * u
        v[X, k] = v[X, k] + α * v[P, k] + z
        v[R, k] = r = v[T, k] - η * v[Y, k] - ζ * v[AT, k]
        ρ += dot(v[SHADOW, k], r)
        rr += squared(r)
    sums[0], sums[1] = total(ρ), total(rr)


@Routine
def iterate(
    begin: Slot,
    update_w_p: Slot,
    compute_Ap: Slot,
    reduce_σ: Slot,
    update_y_t: Slot,
    compute_At: Slot,
    reduce_ζ: Slot,
    update_x_r: Slot,
    reduce_ρ: Slot,
    report: Slot,
    guarded: bool,
) -> int:
    begin()
    ρ, rr = reduce_ρ()
    if report(rr):
        return STOPPED
    β, first = 0.0, True
    while True:
        update_w_p(β)
        compute_Ap()
        α, breakdown = alpha(ρ, reduce_σ()[0])
        if breakdown:
            return breakdown
        update_y_t(α, β)
        compute_At(guarded)
        a, b, c, d, e, tt = reduce_ζ()
        ζ, η = (omega(e, b, tt, guarded), 0.0) if first else zeta_eta(e, a, d, b, c, tt, guarded)
        update_x_r(α, ζ, η)
        ρ_new, rr = reduce_ρ()
        if report(rr):
            return STOPPED
        if not ζ:
            return ZERO_OMEGA
        β, ρ, first = beta(α, ζ, ρ_new, ρ), ρ_new, False


def arguments(space: Space, settings: Settings) -> dict[str, Any]:
    return {
        "begin": space.sweep(residual_dots),
        "update_w_p": space.sweep(direction),
        "compute_Ap": space.product_with(P, AP, sigma),
        "reduce_σ": space.blocking_reduction(1),
        "update_y_t": space.sweep(half_step),
        "compute_At": space.product_with(T, AT, zeta_dots),
        "reduce_ζ": space.blocking_reduction(6 if settings.safeguards else 5, results=6),
        "update_x_r": space.sweep(step),
        "reduce_ρ": space.blocking_reduction(2),
        "report": space.report,
        "guarded": settings.safeguards,
    }


METHOD = Method("gpbicg", iterate, arguments, ROWS)
