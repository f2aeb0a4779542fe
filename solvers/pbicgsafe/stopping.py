"""When a solve has gone far enough."""

from collections.abc import Callable
from dataclasses import dataclass

from pbicgsafe.kernels.compiler import Array
from pbicgsafe.result import Reason

Observer = Callable[[int, float, Callable[[], Array]], None]
"""Takes the iteration, the residual's norm, and a function that returns this rank's entries of x."""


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

    def begin(self, b_norm: float) -> None:
        self.b_norm, self.threshold = b_norm, max(self.rtol * b_norm, self.atol)

    def test(self, iteration: int, norm: float) -> Reason | None:
        """CONVERGED, another reason to stop, or None to go on. The same on every rank."""
        return Reason.CONVERGED if norm <= self.threshold else None

    def hopeless(self) -> bool:
        """After a NaN: whether its cause is known to last, so that a restart is of no use. Collective."""
        return False

    def settles_for(self, norm: float) -> bool:
        """Whether a residual that cannot be lowered would pass, were the iterations to go on to the limit."""
        return False
