"""What one solve has reached: its history, and the x that it would return."""

import math
from collections.abc import Callable

from pbicgsafe.kernels.compiler import Array
from pbicgsafe.settings import Settings
from pbicgsafe.space import TRIAL
from pbicgsafe.stopping import Tolerance
from pbicgsafe.workspace import Workspace

SOLVED = 1e-10
"""Whatever the tolerance, a residual this far below ‖b‖ is never given up for a later iterate."""


class Record:
    def __init__(self, work: Workspace, stop: Tolerance, settings: Settings, b_norm: float) -> None:
        self.work, self.stop, self.settings = work, stop, settings
        self.carries_on = settings.safeguards or work.method.confirms
        """Whether the solve goes on until the true residual converges, and keeps the best x."""
        trust = settings.trust_recurrence
        self._trusts = work.system.noisy if trust == "auto" else trust
        self.x: Array | None = None
        """None is zero. It is never changed in place, as a method may be correcting it."""
        self.norm = b_norm
        """Of the true residual of x."""
        self.residual_at_hand = True
        """Whether the free row still holds that residual."""
        self.history: list[float] = []
        self.iterations = -1

    @property
    def trusts(self) -> bool:
        """Whether the recurrence alone decides convergence. One that ran on an old copy of A never does."""
        return self._trusts and not self.work.system.may_be_stale

    def note(self, norm: float, current: Callable[[], Array]) -> None:
        """Add to the history."""
        self.history.append(norm)
        self.iterations += 1
        if self.stop.observe:
            self.stop.observe(self.iterations, norm, current)

    def examine(self, x: Array) -> float:
        """The norm of its true residual. It is kept if it is the best, or without safeguards, finite."""
        norm = self.work.true_residual(x)
        self.residual_at_hand = norm < (self.norm if self.carries_on else math.inf)
        if self.residual_at_hand:
            self.x, self.norm = x.copy(), norm
        return norm

    def prefer_last(self, norm: float) -> None:
        """Keep the x that was examined last, unless that would give up a solved system."""
        if norm != self.norm and self.norm > max(self.stop.threshold, SOLVED * self.stop.b_norm):
            self.x, self.norm = self.work.vectors[TRIAL].copy(), norm
