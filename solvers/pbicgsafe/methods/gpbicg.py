"""GPBi-CG (Zhang), the paper's Algorithm 2.2. Three reductions per iteration."""

from collections.abc import Iterator
from typing import Any

from pbicgsafe.kernels.compiler import Array, Scalar, kernel
from pbicgsafe.kernels.packs import dot, packed, packs, total, zero
from pbicgsafe.methods import bicgstab
from pbicgsafe.methods.base import Method
from pbicgsafe.methods.bicgstab import AP, AT, P, residual_dots, sigma
from pbicgsafe.methods.coefficients import alpha, beta, omega, zeta_eta
from pbicgsafe.settings import Settings
from pbicgsafe.space import SHADOW, R, Space, X
from pbicgsafe.storage.diagonals import product

T, U, Y, Z, ROWS = range(bicgstab.ROWS, bicgstab.ROWS + 5)
W = Y  # w is used once, to make y


@kernel(flops=5)
def direction(A: None, V: Array, lo: int, hi: int, sums: Array, β: Scalar) -> None:
    v = packed(V)
    for k in packs(v, lo, hi):
        v[W, k] = v[AT, k] + β * v[AP, k]
        v[P, k] = v[R, k] + β * (v[P, k] - v[U, k])


@kernel(flops=10)
def half_step(A: None, V: Array, lo: int, hi: int, sums: Array, α: Scalar, β: Scalar) -> None:
    v = packed(V)
    for k in packs(v, lo, hi):
        r, t, Ap = v[R, k], v[T, k], v[AP, k]
        v[Y, k] = t - r - α * v[W, k] + α * Ap
        v[U, k] = t - r + β * v[U, k]  # the bracket in the formula for u, while the old t is at hand
        v[T, k] = r - α * Ap


@kernel(sums=6, flops=12)
def zeta_dots(A: Any, V: Array, lo: int, hi: int, sums: Array, safeguards: Scalar) -> None:
    v = packed(V)
    a = b = c = d = e = tt = zero(v)
    for k in packs(v, lo, hi):
        At, t, y = product(A, v, AT, k, True), v[T, k], v[Y, k]
        a += dot(y, y)
        b += dot(At, t)
        c += dot(y, t)
        d += dot(At, y)
        e += dot(At, At)
        if safeguards:
            tt += dot(t, t)
    sums[0], sums[1], sums[2] = total(a), total(b), total(c)
    sums[3], sums[4], sums[5] = total(d), total(e), total(tt)


@kernel(sums=2, flops=19)
def step(A: None, V: Array, lo: int, hi: int, sums: Array, α: Scalar, ζ: Scalar, η: Scalar) -> None:
    v = packed(V)
    ρ = rr = zero(v)
    for k in packs(v, lo, hi):
        v[U, k] = u = ζ * v[AP, k] + η * v[U, k]
        v[Z, k] = z = ζ * v[R, k] + η * v[Z, k] - α * u
        v[X, k] = v[X, k] + α * v[P, k] + z
        v[R, k] = r = v[T, k] - η * v[Y, k] - ζ * v[AT, k]
        ρ += dot(v[SHADOW, k], r)
        rr += dot(r, r)
    sums[0], sums[1] = total(ρ), total(rr)


def iterate(space: Space, settings: Settings) -> Iterator[Scalar]:
    update_w_p, update_y_t, update_x_r = map(space.sweep, (direction, half_step, step))
    compute_Ap, compute_At = space.product_with(P, AP, sigma), space.product_with(T, AT, zeta_dots)
    reduce_σ, reduce_ζ, reduce_ρ = map(space.blocking_reduction, (1, 5 + settings.safeguards, 2))

    space.sweep(residual_dots)()
    ρ, rr = reduce_ρ()
    yield rr
    β, first = 0.0, True
    while True:
        update_w_p(β)
        compute_Ap()
        α = alpha(ρ, *reduce_σ())
        update_y_t(α, β)
        compute_At(float(settings.safeguards))
        a, b, c, d, e, *guard = reduce_ζ()
        tt = guard[0] if guard else None
        ζ, η = (omega(e, b, tt), 0.0) if first else zeta_eta(e, a, d, b, c, tt)
        update_x_r(α, ζ, η)
        ρ_new, rr = reduce_ρ()
        yield rr
        β, ρ, first = beta(α, ζ, ρ_new, ρ), ρ_new, False


METHOD = Method("gpbicg", iterate, ROWS, free=Y)
