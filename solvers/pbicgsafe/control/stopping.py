"""When a residual is small enough. A test only answers: the referee keeps all that follows from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pbicgsafe.engine.compiler import Array
from pbicgsafe.result import Reason

Current = Callable[[], Array]
"""Returns this rank's entries of the x that a norm belongs to. It is valid during the call that is given it."""
Observer = Callable[[int, float, Current], None]
"""Takes the iteration, the residual's norm, and its x."""


class Verdict(NamedTuple):
    reason: Reason
    code: int = 0
    """A KSP's own reason, if its test gave one."""

    @property
    def passed(self) -> bool:
        return self.reason is Reason.CONVERGED


@dataclass
class Tolerance:
    """Stop once ‖r‖ ≤ max(rtol ‖b‖, atol), as SciPy does."""

    rtol: float
    atol: float
    maxiter: int
    observe: Callable[[int, float, float, Current], None] | None = None
    """Called for each entry of the history, with the iteration, the norm, ‖b‖ and the x."""

    remembers = False
    """Whether `test` may keep state. If so, it sees one norm in an iteration, unless that proves to be wrong."""
    as_petsc = False
    """Whether b = 0 is solved from the guess, and a true residual at the level of rounding is good enough."""

    def threshold(self, b_norm: float) -> float:
        return max(self.rtol * b_norm, self.atol)

    def band(self, b_norm: float, first_norm: float) -> tuple[float, float]:
        """Between these norms and before `maxiter`, a test that does not remember need not be asked."""
        return self.threshold(b_norm), math.inf

    def test(self, iteration: int, norm: float, b_norm: float, current: Current) -> Verdict | None:
        """None to go on. The same on every rank."""
        return Verdict(Reason.CONVERGED) if norm <= self.threshold(b_norm) else None

    def hopeless(self) -> bool:
        """After a NaN: whether its cause is known to last, so that a restart is of no use. Collective."""
        return False
