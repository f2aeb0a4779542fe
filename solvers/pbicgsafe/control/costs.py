"""The work that it would take to finish with a preconditioner, in flops. Nothing here solves, or reads a clock."""

import math
from typing import NamedTuple

from pbicgsafe.control.attempts import FORESIGHT, SHORTEST_WAIT
from pbicgsafe.preconditioners.base import Forecast, Size

PASSES, CALLS = 50, 5000
"""Beside its two products and two applications of M, an iteration costs this for each row, and this once."""


class Demand(NamedTuple):
    """What is still to be done. A fall is the logarithm of the factor by which a residual has to shrink."""

    fall: float = math.log(1e8)
    """Of the solve under way, from here."""
    whole_fall: float = math.log(1e8)
    """Of each other solve."""
    solves: int = 1
    """All right-hand sides that have been given for this matrix. As many are taken to be still to come."""
    left: float = math.inf
    """The iterations that the limit allows the solve under way."""

    def iterations(self, rate: float) -> float:
        """In all the solves."""
        if rate <= 0:
            return math.inf
        return max(1, self.fall / rate) + (self.solves - 1) * max(1, self.whole_fall / rate)

    def is_within_the_limit(self, rate: float) -> bool:
        """A limit so near that nothing else could do better either is no reason to move on."""
        return self.left < SHORTEST_WAIT or rate * self.left >= self.fall


def iteration(size: Size, forecast: Forecast) -> float:
    return 2 * (2 * size.nonzeros + forecast.apply) + PASSES * size.rows + CALLS


def of_taking_up(size: Size, forecast: Forecast, demand: Demand, rate: float | None) -> float:
    """With the set-up, and at the `rate` that the preconditioner had if it has been tried."""
    if rate is not None and not demand.is_within_the_limit(rate):
        return math.inf
    share = 0.5 if forecast.rate == math.inf and rate is None else 1  # exact factors end at the half step
    return forecast.set_up + share * iteration(size, forecast) * demand.iterations(
        forecast.rate if rate is None else rate
    )


def of_going_on(size: Size, forecast: Forecast, demand: Demand, rate: float, done: int) -> float:
    """After `done` iterations. They cannot tell a plateau from a failure, so no more than the foresight is believed."""
    believed = max(rate, demand.fall / (FORESIGHT * done))
    if done >= SHORTEST_WAIT and not demand.is_within_the_limit(believed):
        return math.inf
    return iteration(size, forecast) * demand.iterations(believed)
