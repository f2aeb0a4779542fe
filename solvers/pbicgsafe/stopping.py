"""When a solve has gone far enough."""

from collections.abc import Callable
from dataclasses import dataclass

from pbicgsafe.kernels.compiler import Array
from pbicgsafe.result import Reason

Current = Callable[[], Array]
"""Returns this rank's entries of the x that a norm belongs to. It is valid during the call that is given it."""
Observer = Callable[[int, float, Current], None]
"""Takes the iteration, the residual's norm, and its x."""
AGREEMENT = 0.01
"""A true residual within this share of the recurrence's does not contradict it."""


@dataclass
class Tolerance:
    """Stop once ‖r‖ ≤ max(rtol ‖b‖, atol), as SciPy does."""

    rtol: float
    atol: float
    maxiter: int
    observe: Observer | None = None
    """Called once for each entry of the residual history."""
    b_norm: float = 0.0
    threshold: float = 0.0

    remembers = False
    """Whether `test` may keep state. If so, it sees one norm in an iteration, unless that proves to be wrong."""
    as_petsc = False
    """Whether b = 0 is solved from the guess, and a true residual at the level of rounding is good enough."""
    forgave = False
    """Whether the solve has ended on such a residual."""

    def begin(self, b_norm: float) -> None:
        self.b_norm, self.threshold = b_norm, max(self.rtol * b_norm, self.atol)

    def test(self, iteration: int, norm: float, current: Current) -> Reason | None:
        """CONVERGED, another reason to stop, or None to go on. The same on every rank."""
        return Reason.CONVERGED if norm <= self.threshold else None

    def confirm(
        self, iteration: int, norm: float, true_norm: float, current: Current, is_rounding: Callable[[], bool]
    ) -> Reason | None:
        """The verdict on an x whose recurrence residual has passed the test."""
        if not self.remembers:
            if verdict := self.test(iteration, true_norm, current):
                return verdict
        elif true_norm <= (1 + AGREEMENT) * norm and not norm <= self.threshold < true_norm:
            return Reason.CONVERGED
        if is_rounding():
            self.forgave = True
            return Reason.CONVERGED if true_norm <= self.threshold else Reason.STAGNATION
        return self.test(iteration, true_norm, current) if self.remembers else None

    def hopeless(self) -> bool:
        """After a NaN: whether its cause is known to last, so that a restart is of no use. Collective."""
        return False

    def settles_for(self, norm: float, current: Current) -> bool:
        """Whether a residual that cannot be lowered would pass, were the iterations to go on to the limit."""
        return False
