"""The stopping criterion of `solve` and `Solver`. A KSP has its own, in frontends/petsc_criterion.py."""

import math
import sys
from collections.abc import Callable
from typing import Any

from pbicgsafe.control.progress import NEVER, Progress
from pbicgsafe.engine.compiler import Array
from pbicgsafe.methods.status import CONVERGED, RUNNING

Current = Callable[[], Array]
"""Returns this rank's entries of the x that a norm belongs to. It is valid during the call that is given it."""
Observer = Callable[[int, float, float, Current], None]
"""Takes the iteration, the residual's norm, ‖b‖, and the x."""


class Criterion:
    """Stop once ‖b − A x‖ ≤ max(rtol ‖b‖, atol), as SciPy does. Each answer is a status, the same on every rank."""

    judge: Callable[[Any, int, int, float], int] | None = None
    """The verdict on an iterate whose recurrence residual is due for a test. None leaves it to `progress.weigh`."""
    iterates_if_b_is_zero = False
    may_be_overruled = True
    """Whether the solve may go on with another preconditioner after `GAVE_UP`."""

    def __init__(self, rtol: float, atol: float, maxiter: int, observe: Observer | None = None) -> None:
        """`observe` is called for each entry of the history. One rank may have it where another has not."""
        self.rtol, self.atol, self.maxiter, self.observe = rtol, atol, maxiter, observe

    def begin(self, p: Progress) -> None:
        """Say when a test is due, once `b_norm` and the `best_norm` of x0 are known."""
        p.tolerance = p.test_below = self._tolerance = max(self.rtol * p.b_norm, self.atol)
        p.test_above, p.test_from, p.tests_halfway = math.inf, NEVER, True

    def test(self, iteration: int, norm: float, current: Current) -> int:
        return CONVERGED if norm <= self._tolerance else RUNNING

    def test_again(self, iteration: int, true_norm: float, current: Current) -> int:
        """For the last iterate of a cycle that has failed, whose true residual may yet be small enough."""
        return self.test(iteration, true_norm, current)

    def test_when_stuck(self, true_norm: float, current: Current) -> int:
        """For the best x, when restarts no longer help."""
        return RUNNING

    def accepts_rounding(self, work: Any) -> bool:
        """Whether the best true residual is as small as it can be computed, and that will do."""
        return False

    def is_beyond_precision(self, p: Progress) -> bool:
        """Rounding alone can make a residual of ε ‖b‖ look like zero, so a smaller one is not pursued."""
        rounding = sys.float_info.epsilon * p.b_norm
        return p.best_norm < 100 * rounding and rounding > p.tolerance > 0

    def is_hopeless(self) -> bool:
        """After a NaN: whether its cause is known to last, so that a restart is of no use. Collective."""
        return False
