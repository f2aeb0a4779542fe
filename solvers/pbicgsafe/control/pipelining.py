"""Which form of a method to start with. The rule reads no clock, so a solve repeats bit for bit.

It is the model of docs/latency.md, with the costs of a typical core in place of measured ones.
"""

import math
import os
from typing import NamedTuple

from pbicgsafe.checks import require_tolerance
from pbicgsafe.control.system import Operators
from pbicgsafe.engine.header import EVERY
from pbicgsafe.methods.base import Method

LATENCY = "PBICGSAFE_LATENCY_US"
BETWEEN_MACHINES = 5.0
"""The microseconds of a round of a reduction, unless the site states them in that variable."""
NONZERO, MOVE, CALLS = 1e-3, 3e-4, 3.0
"""Microseconds: for a nonzero in a product, for a number in a vector pass, and for the calls that drive a reduction."""
EXTRA_MOVES, WINDOW_MOVES = 8, 8
"""For each row: what pipelining adds to the passes, and what the passes move during the reduction."""
REFRESHES = 0.1
"""The products that these add to an iteration."""
MARGIN = 2.0
"""The latency hidden must be this many times the extra work, as a core may be that much slower or faster."""


class Network(NamedTuple):
    rounds: int
    """Of messages, in a reduction."""
    latency: float
    """Of each, in microseconds."""

    @staticmethod
    def rounds_among(ranks: int, machines: int) -> int:
        """In recursive doubling. Between machines, those within one take next to no time."""
        return math.ceil(math.log2(machines if machines > 1 else ranks))

    def repays_pipelining(self, rows: float, nonzeros: float) -> bool:
        """For a rank's share of the rows, and of the nonzeros of A and M together."""
        product = NONZERO * nonzeros
        window = max(product, self.latency) + WINDOW_MOVES * MOVE * rows  # the product waits for its halo
        polled = min(self.rounds, 1.5 + rows / EVERY)  # the first round, and on average one for each poll
        hidden = min(window, polled * self.latency)
        return hidden >= MARGIN * (CALLS + EXTRA_MOVES * MOVE * rows + REFRESHES * product)


def stated_latency() -> float | None:
    if not (text := os.environ.get(LATENCY, "").strip()):
        return None
    try:
        return require_tolerance(float(text), LATENCY)
    except ValueError:
        raise ValueError(f"{LATENCY} must be a number of microseconds, 0 or more, not {text!r}") from None


def may_pay(operators: Operators) -> bool:
    """Collective. Code that is not ours counts as a product with A, or as a stencil's if A is not ours either."""
    ranks, (A, _, M, _) = operators.ranks.size, operators.plain
    if ranks == 1 or operators.noisy:
        return False
    own = A.flops // 2 or 7 * operators.n
    own += (M.flops // 2 or own) if M else 0
    machines, nonzeros = operators.ranks.census(own)
    latency = BETWEEN_MACHINES * (machines > 1) if operators.latency is None else operators.latency
    network = Network(Network.rounds_among(ranks, machines), latency)
    return network.repays_pipelining(operators.size / ranks, nonzeros / ranks)


def first_form(method: Method, pipeline: bool | str, operators: Operators) -> Method:
    if method.other_form and not (may_pay(operators) if pipeline == "auto" else pipeline):
        return method.other_form
    return method
