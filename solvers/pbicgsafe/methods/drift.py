"""A running estimate of ‖s − A r‖ in p-BiCGSafe, which costs no vector work. Derived in docs/auto.md.

The errors of l = A t, g = A y and s = A r obey the method's own recurrences, fed by rounding:

    Δl ← β Δl + noise(s)
    Δg ← η Δg + noise(ζ s) + noise(η y)
    Δs ← Δs − α Δl − Δg + noise(r) + noise(α s)

Each noise(v) is taken as independent of the others, with norm κ ‖v‖, where κ is about ε ‖A‖. Then the
expected inner products of the errors follow scalar recurrences, and each refresh measures κ.
"""

import math
import sys

from pbicgsafe.engine.compiler import Scalar
from pbicgsafe.engine.state import State, state

_EPSILON = sys.float_info.epsilon


@state
class Drift(State):
    κκ: float
    """κ squared."""
    gain: float
    """The largest (s, s) / (r, r) so far, which ‖A‖ squared is at least."""
    measured: bool
    ll: float
    gg: float
    ss: float
    ls: Scalar
    gs: Scalar
    """The expected (Δl, Δl), (Δg, Δg), (Δs, Δs), (Δl, Δs) and (Δg, Δs), over κ squared."""

    def reset(self) -> None:
        self.ll = self.gg = self.ss = self.ls = self.gs = 0.0

    def note_gain(self, ss: float, rr: float) -> None:
        if rr and ss / rr > self.gain:
            self.gain = ss / rr
            if not self.measured:
                self.κκ = _EPSILON**2 * self.gain

    def propagate(self, ss: float, yy: float, rr: float, α: Scalar, β: Scalar, ζ: Scalar, η: Scalar) -> None:
        """Go through an iteration that starts from these (s, s), (y, y) and (r, r)."""
        a, b, e, z = abs(α), abs(β), abs(η), abs(ζ)
        self.ll = ll = b * b * self.ll + ss
        self.gg = gg = e * e * (self.gg + yy) + z * z * ss
        ls, gs = β * self.ls, η * self.gs
        self.ss += a * a * (ll + ss) + gg + rr - 2 * (α * ls + gs).real
        self.ls, self.gs = ls - α.conjugate() * ll, gs - gg

    def calibrate(self, expected: float, found: float) -> None:
        """Learn κ from a refresh, which `found` a (Δs, Δs) where `ss` had the `expected` value."""
        κκ = found / expected
        if 0 < κκ < math.inf:
            self.κκ = κκ**0.5 * self.κκ**0.5 if self.measured else κκ
            self.measured = True
