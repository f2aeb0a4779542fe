"""Telling that a solve has stalled. BiCGSafe and CGS then take turns, each from the best x."""

import math

from pbicgsafe.engine.state import State, state
from pbicgsafe.methods.breakdowns import Stalled
from pbicgsafe.methods.space import Space

WINDOW = 8.0
"""Times √N: the fewest iterations judged together. Twice the wait for a blind r*, whose cure comes first."""
LONG = 4.0
"""A long window is this many times that."""
LEAST_GAIN = 3.0
"""A window has made progress if it has lowered the least residual this many times."""


@state
class StallWatch(State):
    shortest: int
    gain: float
    iteration: int
    end: int
    length: int
    suspects: int
    least: float
    before: float
    """The least (r, r) so far, and up to the window's start."""

    def __init__(self, space: Space, patience: float = 1.0) -> None:
        self.shortest, self.gain = math.ceil(patience * WINDOW * space.size**0.5), LEAST_GAIN
        self.iteration = self.end = space.first_iteration
        self.least = self.before = math.inf

    def watch(self, rr: float, suspect: bool) -> None:
        """A window without progress is a stall if most of its iterations were `suspect`."""
        if rr < self.least:
            self.least = rr
        if self.iteration == self.end:
            if self.gain * self.gain * self.least > self.before and 2 * self.suspects > self.length:
                raise Stalled
            # The longer a solve has run, the more a restart forgets. And no plateau is cut short for ever.
            self.length = self.iteration // 2 if self.iteration > 2 * self.shortest else self.shortest
            self.end, self.before, self.suspects = self.end + self.length, self.least, 0
        self.iteration += 1
        self.suspects += 1 if suspect else 0
