"""Choosing and building the preconditioner, and what M="auto" remembers from one solve and one matrix to the next."""

import contextlib
import math
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from pbicgsafe.checks import largest_entry
from pbicgsafe.control import costs
from pbicgsafe.control.attempts import CANDIDATES, FORESIGHT, UNUSABLE, Plan, Price, latest
from pbicgsafe.control.costs import Demand
from pbicgsafe.control.ranks import Ranks
from pbicgsafe.control.system import Operators, Reading
from pbicgsafe.errors import UnfitPreconditioner
from pbicgsafe.preconditioners import own
from pbicgsafe.preconditioners.base import Block, Forecast, Preconditioner, Recipe, Size

RETRY_SHARE = 0.5
"""A new matrix gets new trials once the chosen preconditioner has cost this share of the trials that failed."""
LEAST_PRICE = 5e7
"""Flops. No change of preconditioner is taken to cost less, so a short solve spends no time on comparing them."""
_UNFIT = UnfitPreconditioner, MemoryError
_OF_NO_USE = Forecast(math.inf, 0, math.inf)
Blocks = Callable[[], Block]
"""Shows the matrix as it is now. It is collective."""


class Choice:
    """Its methods are collective, and all ranks have the same `size`, `forecasts` and `solves`."""

    size = Size(0, 0, 1)
    solves = 0
    """The right-hand sides that have been given for this matrix."""
    demand = Demand()
    """As it was when a preconditioner was last given up."""
    wasted = spent = 0.0
    """This rank's flops: in the attempts that were given up on the way to solves that succeeded, and since then."""
    checksum: int | None = None
    """Of this rank's part of the matrix on which they were given up."""

    def __init__(self, methods: tuple[str, ...], ranks: Ranks, budget: float | None) -> None:
        self.methods, self.ranks, self.budget = methods, ranks, budget
        self.forecasts: dict[Recipe, Forecast] = {}
        """Those that come from a look at this matrix, or from building the preconditioner. Others are guessed."""
        self.notes: dict[type, Any] = {}

    def first_plan(self, name: str) -> Plan:
        return Plan.of(self.methods, CANDIDATES if name == "auto" else (Recipe(name),))

    def plan_for(self, reading: Reading, plan: Plan) -> Plan:
        """After an update: this plan, or one that starts afresh. A multiple of the same matrix is not a new one."""
        first, self.demand = self.first_plan(reading.name), Demand()
        if not reading.keeps_own:
            self.solves, self.forecasts = 0, {}
        if plan.attempts != first.attempts:
            self.wasted, self.notes = 0.0, {}
        elif plan.current != first.current:
            is_new = not reading.keeps_own and self._checksum_of(reading.block) != self.checksum
            is_new_anywhere, is_too_soon = self.ranks.largest(is_new, self.spent < RETRY_SHARE * self.wasted)
            if is_too_soon or not is_new_anywhere:
                return plan
        return first

    # Building

    def build(
        self, reading: Reading, plan: Plan, earlier: Operators, is_old: bool
    ) -> tuple[Preconditioner | None, Plan]:
        """The plan's preconditioner, or the next that can be built on all ranks. `is_old` says that the plan is."""
        block = reading.block.given(self.budget, self.notes)
        block.is_last = reading.is_lent
        if reading.is_lent and not earlier.plain.scale:
            block.at_hand = earlier.plain.A, earlier.own
        if plan.chooses:
            rows, nonzeros = self.ranks.largest(*block.size())
            self.size = Size(rows, nonzeros or 7 * rows, self.ranks.size)
        while (recipe := plan.current.preconditioner).name != "none":
            if reading.keeps_own and earlier.own and earlier.own.recipe == recipe:
                return earlier.own, plan
            try:
                with self.ranks.together:
                    made: Preconditioner | None = own.build(recipe, block, earlier.own)
                break
            except _UNFIT:
                if not (following := self.after(plan, UNUSABLE, self.demand, lambda: block)):
                    raise
                plan, is_old = following, False
        else:
            made = None
        block.at_hand = None, None
        if made and plan.chooses:
            expected, (cost, flops) = self._forecast(recipe), self.ranks.largest(made.cost, made.flops)
            self.forecasts[recipe] = expected._replace(set_up=cost, apply=flops or expected.apply)
            self.spent += made.cost
        if not (is_old or reading.is_lent) and plan.current != plan.attempts[0]:
            self.checksum = self._checksum_of(block)
        return made, plan

    @np.errstate(all="ignore")
    def _checksum_of(self, block: Block) -> int:
        """Of its entries over the largest, in single precision. Zero if it shows none."""
        with contextlib.suppress(*_UNFIT), self.ranks.together:
            values = block.entries(CANDIDATES[0])[1]
            return zlib.crc32((values / largest_entry(values)).astype(np.complex64).data)
        return 0

    def give_up(self, flops: float, demand: Demand) -> None:
        self.wasted, self.spent, self.demand = self.wasted + flops, 0.0, demand

    # Choosing

    def _forecast(self, recipe: Recipe) -> Forecast:
        return self.forecasts.get(recipe) or own.guess(recipe, self.size)

    def _price(self, plan: Plan, demand: Demand, may_stay: bool = False) -> Price:
        """The preconditioner in use needs no set-up, if it `may_stay` at all."""

        def price(recipe: Recipe, rate: float | None) -> float:
            forecast = self._forecast(recipe)
            if recipe == plan.current.preconditioner:
                forecast = forecast._replace(set_up=0 if may_stay else math.inf)
            return costs.of_taking_up(self.size, forecast, demand, rate)

        return price

    def _look_closer(self, recipe: Recipe, blocks: Blocks) -> bool:
        """Replace a guess by a forecast from the matrix itself. Returns whether there was one to replace."""
        if recipe in self.forecasts or not own.has_forecast(recipe):
            return False
        self.ranks.anywhere()  # an observer's exception may be waiting for an agreement
        try:
            with self.ranks.together:
                found = own.forecast(recipe, blocks().given(self.budget, self.notes), self.size)
                set_up, apply = self.ranks.largest(found.set_up, found.apply)
                found = Forecast(set_up, apply, -self.ranks.largest(-found.rate)[0])
        except _UNFIT:
            found = _OF_NO_USE
        self.forecasts[recipe] = found
        return True

    def after(
        self, plan: Plan, rate: float, demand: Demand, blocks: Blocks, is_late: bool = False
    ) -> Plan | None:
        """As `Plan.after`. No preconditioner is taken up on a guess.

        The present one competes only if it is the method that `is_late`, or if no other would finish either.
        """
        while following := plan.after(rate, self._price(plan, demand, is_late), is_late):
            if not (plan.chooses and self._look_closer(recipe := following.current.preconditioner, blocks)):
                if not plan.chooses or self._forecast(recipe) != _OF_NO_USE:
                    return following
                plan = plan._replace(rates={**plan.rates, following.current: UNUSABLE})
        return None

    def _cheapest_rival(self, plan: Plan, demand: Demand) -> tuple[float, Recipe | None]:
        price, known = self._price(plan, demand), latest(plan.rates)
        priced = ((price(each, known.get(each)), each) for each in plan.rivals())
        return min(priced, key=lambda each: each[0], default=(math.inf, None))

    def would_gain(self, plan: Plan, demand: Demand, rate: float, done: int, blocks: Blocks) -> bool:
        """The one rule of M="auto": whether going on is forecast to cost more than another preconditioner in all."""
        staying = costs.of_going_on(
            self.size, self._forecast(plan.current.preconditioner), demand, rate, done
        )
        while (rival := self._cheapest_rival(plan, demand))[0] < staying:
            if not (rival[1] and self._look_closer(rival[1], blocks)):
                return True
        return False

    def patience(self, plan: Plan, demand: Demand | None = None) -> int:
        """The fewest iterations after which that can be so, however slow. With no demand it is a quick guess."""
        each = costs.iteration(self.size, self._forecast(plan.current.preconditioner)) * max(1, self.solves)
        price = self._cheapest_rival(plan, demand)[0] if demand else LEAST_PRICE
        return 1 + math.floor(min(2**31, price / (FORESIGHT * each)))
