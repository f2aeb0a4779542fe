"""Which form of a method to start with. The rule reads no clock, so a solve repeats bit for bit."""

import math

from pbicgsafe.control.system import System
from pbicgsafe.methods.base import Method

ROWS_PER_ROUND = 5000
"""Modelled: a round of a reduction between machines takes 5 µs, and pipelining adds 1 ns to each row."""


def may_pay(system: System) -> bool:
    """Whether the rounds of a reduction take longer than the extra vector work. Collective."""
    ranks = system.reduction.ranks
    rounds = math.ceil(math.log2(ranks))
    few_rows = system.size <= ROWS_PER_ROUND * rounds * ranks
    return few_rows and not system.noisy and system.on_several_machines()


def first_form(method: Method, pipeline: bool | str, system: System) -> Method:
    if method.other_form and not (may_pay(system) if pipeline == "auto" else pipeline):
        return method.other_form
    return method
