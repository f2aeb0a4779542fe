"""What to try next: a finite list of attempts, and when to give one up. Nothing here solves, or reads a clock.

The residuals and the counts of work are the same on all ranks, so all decide alike and a solve repeats bit for bit.
See docs/preconditioners.md.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from pbicgsafe.preconditioners.base import Recipe

CANDIDATES = (
    Recipe("ilu", reorders=True),
    Recipe("amg"),
    Recipe("lu"),
    Recipe("ilut"),
    Recipe("ilut", 0.0),
    Recipe("jacobi"),
    Recipe("none"),
)
"""For M="auto". It starts with the first, and among those that would cost the same it takes the earliest."""
UNUSABLE = -math.inf
"""The rate of an attempt whose preconditioner cannot be built, or gives numbers that are not finite."""
SHORTEST_WAIT, WAIT, LONGEST_WAIT = 50, 8.0, 1000
"""The iterations before a method can be late: at least, times √N, and at most."""
FORESIGHT = 8
"""No forecast reaches further than this many times the iterations that it rests on."""
Price = Callable[[Recipe, float | None], float]
"""The work of finishing with a preconditioner, given its rate if it has been tried."""


class Attempt(NamedTuple):
    method: str
    preconditioner: Recipe
    is_trial: bool = False
    """Whether it is the first with one of several preconditioners. The second is the way back to it."""


def wait(rows: int) -> int:
    return max(SHORTEST_WAIT, min(LONGEST_WAIT, math.ceil(WAIT * math.sqrt(rows))))


def latest(rates: Mapping[Attempt, float]) -> dict[Recipe, float]:
    """The rate that each preconditioner had when it was last given up."""
    return {attempt.preconditioner: rate for attempt, rate in rates.items()}


def next_attempt(attempts: Sequence[Attempt], rates: Mapping[Attempt, float], price: Price) -> Attempt | None:
    """The first attempt that is left for the preconditioner with which finishing would cost least.

    `rates` has each attempt that was given up, in that order, with the logarithm by which the residual fell in an
    iteration. The result is never one of those, so the attempts come to an end. It is None too if the cheapest
    preconditioner is the one given up last, and has no attempt left.
    """
    known, left = latest(rates), dict[Recipe, Attempt | None]()
    for attempt in attempts:
        if attempt not in rates:
            left.setdefault(attempt.preconditioner, attempt)
    left.setdefault(list(rates)[-1].preconditioner, None)
    usable = [recipe for recipe in left if known.get(recipe) != UNUSABLE]

    def rank(recipe: Recipe) -> tuple[float, float, bool]:
        """If none would finish, the fastest is taken. Among equals, Jacobi is the likeliest to work."""
        return price(recipe, known.get(recipe)), -known.get(recipe, math.inf), recipe.name != "jacobi"

    return left[min(usable, key=rank)] if usable else None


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

    @property
    def chooses(self) -> bool:
        """Whether there are several preconditioners."""
        return self.attempts[0].is_trial

    @property
    def has_trials_left(self) -> bool:
        return any(each.is_trial and each not in self.rates for each in self.attempts)

    def rivals(self) -> list[Recipe]:
        """The other preconditioners that could still be taken up."""
        known, own = latest(self.rates), self.current.preconditioner
        left = dict.fromkeys(each.preconditioner for each in self.attempts if each not in self.rates)
        return [recipe for recipe in left if recipe != own and known.get(recipe) != UNUSABLE]

    def after(self, rate: float, price: Price, is_late: bool = False) -> "Plan | None":
        """With the current attempt given up. None if there is nothing better to go on with.

        If its method `is_late`, that method has no second attempt with this preconditioner.
        """
        rates = {**self.rates, self.current: rate}
        if is_late:
            rates[self.current._replace(is_trial=False)] = rate
        attempt = next_attempt(self.attempts, rates, price)
        return Plan(self.attempts, attempt, rates) if attempt else None

    def for_the_next_solve(self, succeeded: bool) -> "Plan":
        """It keeps the preconditioner, with the first method. The trials are repeated only after a failure."""
        known = latest(self.rates)
        rates = {each: known[each.preconditioner] for each in self.rates if each.is_trial and succeeded}
        same = (each for each in self.attempts if each.preconditioner == self.current.preconditioner)
        return Plan(self.attempts, next(each for each in same if each not in rates), rates)


def recent_rate(norms: Sequence[float]) -> float:
    """The logarithm by which an attempt's least residual has fallen in an iteration, in its second half."""
    done, least = len(norms) - 1, min(norms)
    before = min(norms[: max(0, done - max(1, done // 2)) + 1])
    return math.log(before / least) / max(1, done / 2) if least else math.inf


def is_late(norms: Sequence[float], target: float, left: int) -> bool:
    """Whether the residual, falling at its recent rate, would miss the target within the foresight.

    `left` is the number of iterations that the limit still allows.
    """
    if (least := min(norms)) <= target:
        return False
    return recent_rate(norms) * min(left, FORESIGHT * (len(norms) - 1)) < math.log(least / target)
