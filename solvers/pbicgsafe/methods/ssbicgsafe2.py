"""ssBiCGSafe2 (Fujino), the paper's Algorithm 2.3. One reduction per iteration, which nothing hides."""

from collections.abc import Sequence
from typing import Any

from pbicgsafe.engine.compiler import Array, Scalar, inlined
from pbicgsafe.engine.packs import Pack, Rows, dot, packed, packs, squared, total, zero
from pbicgsafe.engine.state import State, state
from pbicgsafe.engine.steps import Routine, Slot, kernel
from pbicgsafe.methods.base import Method
from pbicgsafe.methods.coefficients import alpha, beta, omega, zeta_eta
from pbicgsafe.methods.space import FIRST_OWN, SHADOW, R, Space, X
from pbicgsafe.methods.status import STOPPED, ZERO_OMEGA
from pbicgsafe.settings import Settings
from pbicgsafe.storage.diagonals import product

P_LESS_U, U, T, Z, Y, S, W, ROWS = range(FIRST_OWN, FIRST_OWN + 8)
"""The next p needs only p − u. Keeping that in its place spares a pass over p."""
DOTS = 9
"""The paper's a, b, c, d, e, f, g, h and (r, r), in that order."""
SS, YY, RHO, RR = 0, 1, 5, 8


@inlined
def no_dots(v: Rows) -> tuple[Pack, ...]:
    o = zero(v)
    return o, o, o, o, o, o, o, o, o


@inlined
def add_dots(dots: tuple[Pack, ...], v: Rows, k: int, s: Pack) -> tuple[Pack, ...]:
    a, b, c, d, e, f, g, h, rr = dots
    r, y, shadow = v[R, k], v[Y, k], v[SHADOW, k]
    return (
        a + squared(s),
        b + squared(y),
        c + dot(s, y),
        d + dot(s, r),
        e + dot(y, r),
        f + dot(shadow, r),
        g + dot(shadow, s),
        h + dot(shadow, v[T, k]),
        rr + squared(r),
    )


@inlined
def store_dots(dots: tuple[Pack, ...], sums: Array) -> None:
    for place in range(DOTS):
        sums[place] = total(dots[place])


@kernel(sums=DOTS, flops=18)
def inner_products(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    v = packed(V)
    dots = no_dots(v)
    for k in packs(lo, hi):
        dots = add_dots(dots, v, k, product(A, v, S, k, True))
    store_dots(dots, sums)


@kernel(flops=7)
def direction(A: None, V: Array, lo: int, hi: int, sums: Array, β: Scalar, ζ: Scalar, η: Scalar) -> None:
    v = packed(V)
    for k in packs(lo, hi):
        o = v[S, k] + β * v[T, k]
        v[U, k] = ζ * o + η * (v[Y, k] + β * v[U, k])


@inlined
def update_x(v: Rows, k: int, r: Pack, u: Pack, α: Scalar, β: Scalar, ζ: Scalar, η: Scalar) -> None:
    """p, z and x, from the r that the iteration began with. No inner product needs them."""
    p = r + β * v[P_LESS_U, k]
    v[P_LESS_U, k] = p - u
    v[Z, k] = z = ζ * r + η * v[Z, k] - α * u
    v[X, k] = v[X, k] + α * p + z


@kernel(sums=1, flops=24)
def step(
    A: Any,
    V: Array,
    lo: int,
    hi: int,
    sums: Array,
    Mr: int,
    Mu: int,
    α: Scalar,
    β: Scalar,
    ζ: Scalar,
    η: Scalar,
) -> None:
    """Mr and Mu are the rows of r and u, or in the flexible form of M r and M u. It sums the new (r, r)."""
    v = packed(V)
    rr = zero(v)
    for k in packs(lo, hi):
        update_x(v, k, v[Mr, k], v[Mu, k], α, β, ζ, η)  # first, while the registers are free
        w, s = product(A, v, W, k, False), v[S, k]
        o = s + β * v[T, k]
        v[T, k] = o - w
        v[Y, k] = y = ζ * s + η * v[Y, k] - α * w
        v[R, k] = r = v[R, k] - α * o - y
        rr += squared(r)
    sums[0] = total(rr)


@state
class Coefficients(State):
    """α, β, ζ and η from the nine inner products, for every BiCGSafe method."""

    guarded: bool
    breakdown: int
    """Unless this is zero, the last coefficients mean nothing."""
    α: Scalar
    ζ: Scalar
    f: Scalar

    def advance(self, dots: Sequence[Scalar]) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        a, b, c, d, e, f, g, h, rr = dots[:DOTS]
        if self.f and self.ζ:
            β = beta(self.α, self.ζ, f, self.f)
            ζ, η = zeta_eta(a, b, c, d, e, rr, self.guarded)
        else:
            β, ζ, η = 0.0, omega(a, d, rr, self.guarded), 0.0
        α, breakdown = alpha(f, g + β * h)
        self.breakdown = ZERO_OMEGA if self.f and not self.ζ else breakdown
        self.α, self.ζ, self.f = α, ζ, f
        return α, β, ζ, η


@Routine
def iterate(
    compute_s: Slot,
    reduce: Slot,
    report: Slot,
    coefficients: Coefficients,
    update_u: Slot,
    compute_w_and_update: Slot,
) -> int:
    while True:
        compute_s()
        dots = reduce()
        if report(dots[RR]):
            return STOPPED
        α, β, ζ, η = coefficients.advance(dots)
        if coefficients.breakdown:
            return coefficients.breakdown
        update_u(β, ζ, η)
        compute_w_and_update(α, β, ζ, η)


def arguments(space: Space, settings: Settings) -> dict[str, Any]:
    return {
        "compute_s": space.product_with(R, S, inner_products),
        "reduce": space.blocking_reduction(DOTS),
        "report": space.report,
        "coefficients": Coefficients(settings.safeguards),
        "update_u": space.sweep(direction),
        "compute_w_and_update": space.product_with(U, W, step, (R, U)),
    }


METHOD = Method("ssbicgsafe2", iterate, arguments, ROWS)
