"""What one solve has reached: its history, and the x that it would return."""

import math
import sys

import numpy as np

from pbicgsafe.kernels.compiler import Array
from pbicgsafe.settings import Settings
from pbicgsafe.space import TRIAL
from pbicgsafe.stopping import Current, Tolerance
from pbicgsafe.workspace import Workspace

SOLVED = 1e-10
"""Whatever the tolerance, a residual this far below ‖b‖ is never given up for a later iterate."""
LARGEST_ROUNDING = 1e-5
"""PETSc's default rtol. A larger residual is never put down to rounding, however large x has grown."""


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

    def best(self) -> Array:
        return np.zeros(self.work.vectors.n, self.work.vectors.dtype) if self.x is None else self.x

    def is_at_rounding(self, leeway: float) -> bool:
        """Whether the residual of x is within this factor of the error with which it is computed."""
        if self.x is None or not self.norm <= LARGEST_ROUNDING * self.stop.b_norm:
            return False
        return self.norm <= leeway * sys.float_info.epsilon * (
            self.work.size_of_terms(self.x) + self.stop.b_norm
        )

    def note(self, norm: float, current: Current) -> None:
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
