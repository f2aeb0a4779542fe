"""p-BiCGSafe-auto: this project's method, not the paper's. docs/auto.md gives the reasoning.

It is p-BiCGSafe, which recomputes s = A r, l = A t and g = A y when their drift calls for it, and leaves
r alone. Every decision rests on the sums of the one reduction, so all ranks take it alike.

Its other form, which is flexible and not pipelined, is in `flexible_bicgsafe`.
"""

from collections.abc import Sequence
from typing import Any

from pbicgsafe.engine.calling import products_so_far
from pbicgsafe.engine.compiler import Array, Scalar
from pbicgsafe.engine.packs import packed, packs, squared, total, zero
from pbicgsafe.engine.state import state
from pbicgsafe.engine.steps import Slot, kernel
from pbicgsafe.methods import flexible_bicgsafe, p_bicgsafe
from pbicgsafe.methods.base import Method
from pbicgsafe.methods.drift import Drift
from pbicgsafe.methods.p_bicgsafe import AW, ROWS, G, L, Repair, update_r
from pbicgsafe.methods.shadow import ShadowCosine
from pbicgsafe.methods.space import Aim, R, Space
from pbicgsafe.methods.ssbicgsafe2 import (
    DOTS,
    RHO,
    RR,
    SS,
    YY,
    S,
    T,
    Y,
    add_dots,
    no_dots,
    store_dots,
)
from pbicgsafe.methods.status import INEXACT, LOST_SHADOW, RUNNING
from pbicgsafe.settings import Settings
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
INEXACT_ERROR = 1e-10
"""A product with an error this large, as a share of ‖A M‖, leaves a hundred times the tolerated drift."""
Q = L  # q is made from the old l, and used up before the new one


@kernel(flops=18)
def step(
    A: None, V: Array, lo: int, hi: int, sums: Array, α: Scalar, β: Scalar, ζ: Scalar, η: Scalar
) -> None:
    """That of p-BiCGSafe, without the three vectors that are about to be refreshed."""
    v = packed(V)
    for k in packs(lo, hi):
        v[Q, k] = update_r(v, k, α, β, ζ, η)[1]


@kernel(sums=DOTS + 1, flops=24)
def fresh_s(A: Any, V: Array, lo: int, hi: int, sums: Array, α: Scalar) -> None:
    """s = A r, the inner products, and the squared distance to the s that the recurrence would give."""
    v = packed(V)
    dots, drift = no_dots(v), zero(v)
    for k in packs(lo, hi):
        s = product(A, v, AW, k, False)
        error = v[S, k] - α * v[Q, k] - v[G, k] - s
        v[S, k] = s
        drift += squared(error)
        dots = add_dots(dots, v, k, s)
    store_dots(dots, sums)
    sums[DOTS] = total(drift)


@state
class Refresh(Repair):
    drift: Drift
    shadow: ShadowCosine
    doubted: bool
    """Whether A M may be inexact."""
    tolerated_gap: float
    expected: float
    """What the last iteration's refresh, if any, was expected to find."""
    update_w: Slot
    update: Slot
    compute_g: Slot
    compute_s: Slot
    compute_l: Slot
    note: Slot

    def __init__(self, space: Space, settings: Settings) -> None:
        self.shadow, self.doubted = ShadowCosine(space), not space.is_exact
        self.update_w, self.update = space.sweep(p_bicgsafe.direction), space.sweep(step)
        self.compute_s = space.product_with(R, AW, fresh_s)
        self.compute_g, self.compute_l = space.product(Y, G), space.product(T, L)
        self.note = space.refreshes.append

    def begin(self, aim: Aim) -> None:
        self.tolerated_gap = (TOLERATED_GAP * aim.target) ** 2

    def review(self, dots: Sequence[Scalar]) -> int:
        self.drift.note_gain(dots[SS].real, dots[RR].real)
        if self.expected:
            found = dots[DOTS].real
            if self.doubted and not found <= INEXACT_ERROR**2 * self.drift.gain * self.expected:
                return INEXACT
            self.drift.calibrate(self.expected, found)
            self.expected = 0.0
        return LOST_SHADOW if self.shadow.stays_small(dots[RHO], dots[RR].real) else RUNNING

    def is_due(self, i: int, ss: float, rr: float, α: Scalar) -> bool:
        if self.doubted and not i:  # an inexact operator spoils every step, so look at the first
            return True
        growth, drift = self.drift.ss, self.drift.κκ * self.drift.ss  # all squared
        spoils_coefficients = drift > TOLERATED_DRIFT**2 * ss and growth > LEAST_GAIN**2 * rr
        opens_gap = drift * abs(α) * abs(α) > self.tolerated_gap and growth > LEAST_GAIN_FOR_GAP**2 * rr
        # Three products now, and two to end the solve.
        affordable = products_so_far(self.note) + 5 <= MOST_PRODUCTS * (i + 1)
        return (spoils_coefficients or opens_gap) and affordable

    def took_step(self, i: int, dots: Sequence[Scalar], α: Scalar, β: Scalar, ζ: Scalar, η: Scalar) -> bool:
        ss, rr, drift = dots[SS].real, dots[RR].real, self.drift
        drift.propagate(ss, dots[YY].real, rr, α, β, ζ, η)
        if not self.is_due(i, ss, rr, α):
            return False
        self.update_w(β, ζ, η)
        self.update(α, β, ζ, η)
        self.compute_g()
        self.compute_s(α)
        self.compute_l()
        self.expected = drift.ss
        drift.reset()
        self.note(i)
        return True


def arguments(space: Space, settings: Settings) -> dict[str, Any]:
    return p_bicgsafe.arguments(space, settings, Refresh(space, settings), sums=DOTS + 1)


METHOD = Method(
    "p-bicgsafe-auto",
    p_bicgsafe.iterate,
    arguments,
    ROWS,
    confirms=True,
    pipelined=True,
    other_form=flexible_bicgsafe.FORM,
    fallback="idr",
)
