"""Telling that a solve has stalled. BiCGSafe and CGS then take turns, each from the best x."""

import math

from pbicgsafe.result import Reason, Restart
from pbicgsafe.space import Space

WINDOW = 8.0
"""Times √N: the iterations that are judged together. Twice the wait for a blind r*, whose cure comes first."""
LEAST_GAIN = 3.0
"""A window has made progress if it has lowered the least residual this many times."""


class StallWatch:
    def __init__(self, space: Space, patience: float = 1.0) -> None:
        """A turn gets at least as long as all before it, so that no plateau is cut short for ever."""
        self.window = self.left = math.ceil(patience * max(WINDOW * space.size**0.5, space.first_iteration))
        self.suspects = 0
        self.least = self.before = math.inf
        """The least (r, r) so far, and up to the window's first iteration."""

    def watch(self, rr: float, suspect: bool = True) -> None:
        """A window without progress is a stall if most of its iterations were `suspect`."""
        if rr < self.least:
            self.least = rr
        if self.left == self.window:
            self.before, self.suspects = self.least, 0
        self.suspects += suspect
        self.left -= 1
        if not self.left:
            if LEAST_GAIN**2 * self.least > self.before and 2 * self.suspects > self.window:
                raise Restart(Reason.STAGNATION)
            self.left = self.window
