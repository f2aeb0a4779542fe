"""Where M="auto" stands, as a pickled `Solver` has it. Older pickles also look for `Recipe` here."""

from typing import Any

from pbicgsafe.control.attempts import CANDIDATES, UNUSABLE, Attempt, Plan
from pbicgsafe.control.choice import Choice
from pbicgsafe.preconditioners.base import Forecast
from pbicgsafe.preconditioners.base import Recipe as Recipe

VERSION = 2
_RECIPES = {str(each): each for each in CANDIDATES}


def stored(plan: Plan | None, choice: Choice) -> dict[str, Any] | None:
    """In Python's own types, with each preconditioner by its name."""
    if not (plan and plan.chooses):
        return None
    return {
        "current": str(plan.current.preconditioner),
        "rates": {str(each.preconditioner): rate for each, rate in plan.rates.items()},
        "costs": (choice.wasted, choice.spent, choice.checksum),
        "solves": choice.solves,
        "forecasts": {str(recipe): tuple(map(float, each)) for recipe, each in choice.forecasts.items()},
    }


def restored(state: dict[str, Any], choice: Choice) -> Plan | None:
    """From all of a solver's state, of any version."""
    found = state["choice"] if state["version"] > 1 else state.get("ladder") and state["ladder"].migrated()
    if not found:
        return None
    choice.wasted, choice.spent, choice.checksum = found["costs"]
    choice.solves = found["solves"]
    choice.forecasts = {_RECIPES[name]: Forecast(*each) for name, each in found["forecasts"].items()}
    trials = {name: Attempt(choice.methods[0], recipe, True) for name, recipe in _RECIPES.items()}
    rates = {trials[name]: rate for name, rate in found["rates"].items()}
    return Plan(choice.first_plan("auto").attempts, trials[found["current"]], rates).for_the_next_solve(True)


class Ladder:
    """What version 1 has in place of `stored`."""

    _NAMES = "ilu", "ilut", "ilut, drop 0", "jacobi", "none"
    _is_asked, _rung = False, 0
    """Whether M is "auto", and the place in `_NAMES` of the one in use."""
    _rates: dict[int, float]
    """Of those that were given up. The oldest pickles have -1 for one that could not be built."""
    _costs: tuple[float, float, int | None] = 0.0, 0.0, None

    def migrated(self) -> dict[str, Any] | None:
        if not self._is_asked:
            return None
        rates = {self._NAMES[rung]: UNUSABLE if rate == -1 else rate for rung, rate in self._rates.items()}
        return {
            "current": self._NAMES[self._rung],
            "rates": rates,
            "costs": self._costs,
            "solves": 0,
            "forecasts": {},
        }
