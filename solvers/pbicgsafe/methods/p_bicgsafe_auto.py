"""p-BiCGSafe-auto: this project's method, not the paper's. docs/auto.md gives the reasoning.

It is p-BiCGSafe, which recomputes s = A r, l = A t and g = A y when their drift calls for it, and leaves
r alone. Every decision rests on the sums of the one reduction, so all ranks take it alike.

Its other form, which is flexible and not pipelined, is in `flexible_bicgsafe`.
"""

from collections.abc import Iterator
from typing import Any

from pbicgsafe.kernels.compiler import Array, Scalar, kernel
from pbicgsafe.kernels.packs import dot, packed, packs, total, zero
from pbicgsafe.methods import cgs, flexible_bicgsafe, p_bicgsafe
from pbicgsafe.methods.base import Method
from pbicgsafe.methods.drift import Drift
from pbicgsafe.methods.p_bicgsafe import AW, ROWS, G, L, Repair, pipeline, update_r
from pbicgsafe.methods.shadow import ShadowWatch
from pbicgsafe.methods.ssbicgsafe2 import (
    DOTS,
    RHO,
    RR,
    SS,
    YY,
    Coefficients,
    S,
    T,
    Y,
    add_dots,
    no_dots,
    store_dots,
)
from pbicgsafe.result import Inexact, Reason
from pbicgsafe.settings import Settings
from pbicgsafe.space import R, Space
from pbicgsafe.storage.diagonals import product

TOLERATED_DRIFT = 1e-12
"""As a share of ‖s‖. On hard matrices the cosine of r* and r is near 1e-8: this leaves it four digits."""
LEAST_GAIN = 30.0
"""A refresh must shrink the drift this many times, as a fresh product has a rounding error of its own."""
TOLERATED_GAP = 1e-2
"""As a share of the tolerance: the error that one step, α times the drift, may put into the true residual."""
LEAST_GAIN_FOR_GAP = 5.0
"""That error stays in x, and no refresh takes it back, so a smaller gain pays."""
MOST_PRODUCTS = 2.2
"""Per iteration, over the solve so far: a refresh waits until it adds under a tenth to the cost."""
INEXACT = 1e-10
"""A product with an error this large, as a share of ‖A M‖, leaves a hundred times the tolerated drift."""
Q = L  # q is made from the old l, and used up before the new one


@kernel(flops=18)
def step(
    A: None, V: Array, lo: int, hi: int, sums: Array, α: Scalar, β: Scalar, ζ: Scalar, η: Scalar
) -> None:
    """That of p-BiCGSafe, without the three vectors that are about to be refreshed."""
    v = packed(V)
    for k in packs(v, lo, hi):
        v[Q, k] = update_r(v, k, α, β, ζ, η)[1]


@kernel(sums=DOTS + 1, flops=24)
def fresh_s(A: Any, V: Array, lo: int, hi: int, sums: Array, α: Scalar) -> None:
    """s = A r, the inner products, and the squared distance to the s that the recurrence would give."""
    v = packed(V)
    dots, drift = no_dots(v), zero(v)
    for k in packs(v, lo, hi):
        s = product(A, v, AW, k, False)
        error = v[S, k] - α * v[Q, k] - v[G, k] - s
        v[S, k] = s
        drift += dot(error, error)
        dots = add_dots(dots, v, k, s)
    store_dots(dots, sums)
    sums[DOTS] = total(drift)


class Refresh(Repair):
    sums = DOTS + 1

    def __init__(self, space: Space, settings: Settings) -> None:
        self.space, self.drift = space, Drift()
        self.update_w, self.update = space.sweep(p_bicgsafe.direction), space.sweep(step)
        self.compute_s = space.product_with(R, AW, fresh_s)
        self.compute_g, self.compute_l = space.product(Y, G), space.product(T, L)
        self.expected = 0.0
        """What the last iteration's refresh, if any, was expected to find."""
        self.tolerated_gap = (TOLERATED_GAP * space.target) ** 2
        self.shadow = ShadowWatch(space, settings)
        self.doubted = not space.operator.exact

    def _learn_from_refresh(self, found: float) -> None:
        if self.doubted and not found <= INEXACT**2 * self.drift.gain * self.expected:
            raise Inexact(Reason.RESIDUAL_GAP)
        self.drift.calibrate(self.expected, found)
        self.expected = 0.0

    def _due(self, i: int, ss: float, rr: float, α: Scalar) -> bool:
        if self.doubted and not i:  # an inexact operator spoils every step, so look at the first
            return True
        growth, drift = self.drift.ss, self.drift.κκ * self.drift.ss  # all squared
        spoils_coefficients = drift > TOLERATED_DRIFT**2 * ss and growth > LEAST_GAIN**2 * rr
        opens_gap = drift * abs(α) * abs(α) > self.tolerated_gap and growth > LEAST_GAIN_FOR_GAP**2 * rr
        # Three products now, and two to end the solve.
        return (spoils_coefficients or opens_gap) and self.space.counts.products + 5 <= MOST_PRODUCTS * (
            i + 1
        )

    def review(self, dots: list[Scalar]) -> None:
        self.drift.note_gain(dots[SS].real, dots[RR].real)
        if self.expected:
            self._learn_from_refresh(dots[DOTS].real)

    def took_step(self, i: int, dots: list[Scalar], α: Scalar, β: Scalar, ζ: Scalar, η: Scalar) -> bool:
        ss, rr, drift = dots[SS].real, dots[RR].real, self.drift
        drift.advance(ss, dots[YY].real, rr, α, β, ζ, η)
        self.shadow.watch(dots[RHO], rr)
        if not self._due(i, ss, rr, α):
            return False
        self.update_w(β, ζ, η)
        self.update(α, β, ζ, η)
        self.compute_g()
        self.compute_s(α)
        self.compute_l()
        self.expected = drift.ss
        drift.reset()
        self.space.counts.refreshes.append(i)
        return True


def iterate(space: Space, settings: Settings) -> Iterator[Scalar]:
    return pipeline(space, Coefficients(settings), Refresh(space, settings))


METHOD = Method(
    "p-bicgsafe-auto",
    iterate,
    ROWS,
    free=AW,
    confirms=True,
    pipelined=True,
    other_form=flexible_bicgsafe.FORM,
    relief=cgs.FORM,
)
