"""Where M="auto" stands, as version 1 of a pickled `Solver` has it. Older pickles also look for `Recipe` here."""

from pbicgsafe.control.attempts import UNUSABLE, Attempt, Plan
from pbicgsafe.control.choice import Choice
from pbicgsafe.preconditioners.base import Recipe as Recipe

_STORED = Recipe("ilu"), Recipe("ilut"), Recipe("ilut", 0.0), Recipe("jacobi"), Recipe("none")
"""Pickles hold places in this list, so a new candidate has to go at its end."""


class Ladder:
    _is_asked, _rung = False, 0
    """Whether M is "auto", and the place in `_STORED` of the one in use."""
    _rates: dict[int, float]
    """Of those that were given up. Older pickles have -1 for one that could not be built."""
    _costs: tuple[float, float, int | None] = 0.0, 0.0, None

    @staticmethod
    def of(plan: Plan | None, choice: Choice) -> "Ladder":
        ladder = Ladder()
        if plan and plan.attempts[0].is_trial:
            ladder._is_asked, ladder._rung = True, _STORED.index(plan.current.preconditioner)
            ladder._rates = {_STORED.index(each.preconditioner): rate for each, rate in plan.rates.items()}
            ladder._costs = choice.wasted, choice.spent, choice.checksum
        return ladder

    def restore(self, choice: Choice) -> Plan | None:
        if not self._is_asked:
            return None
        choice.wasted, choice.spent, choice.checksum = self._costs
        trials = [Attempt(choice.methods[0], each, True) for each in _STORED]
        rates = {trials[rung]: UNUSABLE if rate == -1 else rate for rung, rate in self._rates.items()}
        return Plan(choice.first_plan("auto").attempts, trials[self._rung], rates).for_the_next_solve(True)
