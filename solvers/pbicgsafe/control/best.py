"""The x that a solve would return if it ended now. Only the referee has one."""

import math
import sys

import numpy as np

from pbicgsafe.control.workspace import Workspace
from pbicgsafe.engine.compiler import Array
from pbicgsafe.methods.space import TRIAL

SOLVED = 1e-10
"""Whatever the tolerance, a residual this far below ‖b‖ is never given up for a later iterate."""
LARGEST_ROUNDING = 1e-5
"""PETSc's default rtol. A larger residual is never put down to rounding, however large x has grown."""


class Best:
    def __init__(self, work: Workspace, b_norm: float, must_gain: bool) -> None:
        """Unless it `must_gain`, any finite x replaces it."""
        self._work, self._must_gain = work, must_gain
        self.x: Array | None = None
        """None is zero. It is never changed in place, as a method may be correcting it."""
        self.norm = b_norm
        """Of its true residual."""
        self._residual_at_hand = True

    def entries(self) -> Array:
        return np.zeros(self._work.vectors.n, self._work.vectors.dtype) if self.x is None else self.x

    def start_from(self, guess: Array) -> None:
        self.x = guess.astype(self._work.vectors.dtype)
        self.norm = self._work.true_residual(self.x)

    def examine(self, x: Array) -> float:
        """Keep it if it is better. Returns the norm of its true residual."""
        norm = self._work.true_residual(x)
        self._residual_at_hand = norm < (self.norm if self._must_gain else math.inf)
        if self._residual_at_hand:
            self.x, self.norm = x.copy(), norm
        return norm

    def prefer_last(self, norm: float, threshold: float, b_norm: float) -> None:
        """Keep the x that was examined last, unless that would give up a solved system."""
        if norm != self.norm and self.norm > max(threshold, SOLVED * b_norm):
            self.x, self.norm = self._work.vectors[TRIAL].copy(), norm

    def fetch_residual(self) -> None:
        """Into row RESIDUAL, for a method to start from. After that it is computed anew, as A may have changed."""
        if not self._residual_at_hand:
            self._work.true_residual(self.x) if self.x is not None else self._work.residual_of_zero()
        self._residual_at_hand = False

    def gap(self) -> float:
        """The distance between the recurrence residual and the true one that was computed last."""
        self._residual_at_hand = False
        return self._work.gap()

    def is_at_rounding(self, leeway: float, b_norm: float) -> bool:
        """Whether its residual is within this factor of the error with which that is computed."""
        if self.x is None or not self.norm <= LARGEST_ROUNDING * b_norm:
            return False
        return self.norm <= leeway * sys.float_info.epsilon * (self._work.size_of_terms(self.x) + b_norm)
