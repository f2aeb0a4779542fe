"""Building the preconditioner that a plan has come to, and what M="auto" remembers from one matrix to the next."""

import contextlib
import zlib

import numpy as np

from pbicgsafe.checks import largest_entry
from pbicgsafe.control.attempts import CANDIDATES, UNUSABLE, Plan
from pbicgsafe.control.ranks import Ranks
from pbicgsafe.control.system import Operators, Reading
from pbicgsafe.errors import UnfitPreconditioner
from pbicgsafe.preconditioners import own
from pbicgsafe.preconditioners.base import Block, Preconditioner, Recipe

RETRY_SHARE = 0.5
"""A new matrix gets new trials once the chosen preconditioner has cost this share of the trials that failed."""


class Choice:
    """Its figures are this rank's own, so they decide nothing until the ranks have agreed."""

    wasted = spent = 0.0
    """Flops: in the attempts that were given up, and since then."""
    checksum: int | None = None
    """Of the matrix on which they were given up."""

    def __init__(self, methods: tuple[str, ...], ranks: Ranks) -> None:
        self.methods, self.ranks = methods, ranks

    def first_plan(self, name: str) -> Plan:
        return Plan.of(self.methods, CANDIDATES if name == "auto" else (Recipe(name),))

    def plan_for(self, reading: Reading, plan: Plan) -> Plan:
        """After an update: this plan, or one that starts afresh. A multiple of the same matrix is not a new one."""
        first = self.first_plan(reading.name)
        if plan.attempts == first.attempts and plan.current != first.current:
            is_new = not reading.keeps_own and self._checksum_of(reading.block) != self.checksum
            is_new_anywhere, is_too_soon = self.ranks.largest(is_new, self.spent < RETRY_SHARE * self.wasted)
            if is_too_soon or not is_new_anywhere:
                return plan
        self.wasted = 0.0
        return first

    def build(
        self, reading: Reading, plan: Plan, earlier: Operators, is_old: bool
    ) -> tuple[Preconditioner | None, Plan]:
        """The plan's preconditioner, or the next that can be built on all ranks. `is_old` says that the plan is."""
        while (recipe := plan.current.preconditioner).name != "none":
            if reading.keeps_own and earlier.own and earlier.own.recipe == recipe:
                return earlier.own, plan
            try:
                with self.ranks.together:
                    made: Preconditioner | None = own.build(recipe, reading.block, earlier.own)
                break
            except UnfitPreconditioner:
                if not (following := plan.after(UNUSABLE)):
                    raise
                plan, is_old = following, False
        else:
            made = None
        self.spent += made.cost if made else 0
        if not is_old and plan.current != plan.attempts[0]:
            self.checksum = self._checksum_of(reading.block)
        return made, plan

    @np.errstate(all="ignore")
    def _checksum_of(self, block: Block) -> int:
        """Of its entries over the largest, in single precision. Zero if it shows none."""
        with contextlib.suppress(UnfitPreconditioner), self.ranks.together:
            values = block.entries(CANDIDATES[0])[1]
            return zlib.crc32((values / largest_entry(values)).astype(np.complex64).data)
        return 0

    def give_up(self, flops: float) -> None:
        self.wasted, self.spent = self.wasted + flops, 0.0
