"""What to try next: a finite list of attempts, and when to give one up. Nothing here solves, or reads a clock.

The residuals are the same on all ranks, so all decide alike and a solve repeats bit for bit. See docs/auto.md.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pbicgsafe.preconditioners.base import Recipe

CANDIDATES = Recipe("ilu"), Recipe("ilut"), Recipe("ilut", 0.0), Recipe("jacobi"), Recipe("none")
"""For M="auto": the cheapest that is likely to work, the stronger ones, and those left if no factors are stable."""
UNUSABLE = -math.inf
"""The rate of an attempt whose preconditioner cannot be built, or gives numbers that are not finite."""
SHORTEST_WAIT, WAIT, LONGEST_WAIT = 50, 8.0, 1000
"""The iterations before an attempt can be late: for a trial, and otherwise times √N and at most."""
FORESIGHT = 8
"""An attempt is late if it would go on for over this many times as long again."""


class Attempt(NamedTuple):
    method: str
    preconditioner: Recipe
    is_trial: bool = False
    """Whether it is a short one, to compare its preconditioner with the others."""

    def wait(self, rows: int) -> int:
        longer = min(LONGEST_WAIT, math.ceil(WAIT * math.sqrt(rows)))
        return SHORTEST_WAIT if self.is_trial else max(SHORTEST_WAIT, longer)


def next_attempt(attempts: Sequence[Attempt], rates: Mapping[Attempt, float]) -> Attempt | None:
    """The next trial, or after the trials, the next method with the preconditioner that did best in them.

    `rates` has each attempt that was given up, with the logarithm by which the residual fell in an iteration.
    The result is never one of those, so the attempts come to an end.
    """
    unusable = {attempt.preconditioner for attempt, rate in rates.items() if rate == UNUSABLE}
    left = [each for each in attempts if each not in rates and each.preconditioner not in unusable]
    tried = [each for each in rates if each.is_trial and each.preconditioner not in unusable]
    if tried and not any(each.is_trial for each in left):
        # Among equals, Jacobi is the likeliest to work.
        best = max(tried, key=lambda each: (rates[each], each.preconditioner.name == "jacobi"))
        left = [each for each in left if each.preconditioner == best.preconditioner]
    return left[0] if left else None


class Plan(NamedTuple):
    """Where a solver stands in its list of attempts. It is the same on all ranks, and is replaced, never changed."""

    attempts: tuple[Attempt, ...]
    current: Attempt
    rates: Mapping[Attempt, float]

    @staticmethod
    @functools.lru_cache
    def of(methods: tuple[str, ...], preconditioners: tuple[Recipe, ...]) -> "Plan":
        """If there are several preconditioners, each first has a trial with the first method."""
        trials = [Attempt(methods[0], each, True) for each in preconditioners if len(preconditioners) > 1]
        attempts = *trials, *(Attempt(method, each) for method in methods for each in preconditioners)
        return Plan(attempts, attempts[0], {})

    def after(self, rate: float) -> "Plan | None":
        """With the current attempt given up. None if it was the last."""
        rates = {**self.rates, self.current: rate}
        attempt = next_attempt(self.attempts, rates)
        return Plan(self.attempts, attempt, rates) if attempt else None

    def for_the_next_solve(self, succeeded: bool) -> "Plan":
        """It keeps the preconditioner, with the first method. The trials are repeated only after a failure."""
        rates = {each: rate for each, rate in self.rates.items() if each.is_trial and succeeded}
        same = (each for each in self.attempts if each.preconditioner == self.current.preconditioner)
        return Plan(self.attempts, next(each for each in same if each not in rates), rates)


def is_late(norms: Sequence[float], target: float, left: int) -> bool:
    """Whether the least of an attempt's residual norms, falling as in its second half so far, would be late.

    `left` is the number of iterations that the limit still allows.
    """
    done = len(norms) - 1
    before, least = min(norms[: done - done // 2 + 1]), min(norms)
    if least <= target:
        return False
    return math.log(before / least) / (done / 2) * min(left, FORESIGHT * done) < math.log(least / target)
