"""How many latencies an iteration should pay when every message takes one, and arithmetic takes no time.

A product is some work and then a halo exchange, which is one message to each neighbour. A reduction is
log2(P) rounds of messages. A rank sends the first as it starts the reduction, and each later one only from
inside an MPI call.
"""

import math
from typing import NamedTuple

PRODUCTS = 2


class Iteration(NamedTuple):
    blocking: int = 0
    """Reductions that are waited for at once."""
    overlapped: int = 0
    """Reductions that each span one of the products."""
    polled: bool = False
    """Whether those are tested during the product's work."""


ITERATIONS = {
    "ssbicgsafe2": Iteration(blocking=1),
    "p-bicgsafe": Iteration(overlapped=1, polled=True),
    "p-bicgsafe-auto": Iteration(overlapped=1, polled=True),  # between its refreshes
    "bicgstab": Iteration(blocking=3),
    "p-bicgstab": Iteration(overlapped=2, polled=True),
    "pipebcgs": Iteration(overlapped=2),
    "ibcgs": Iteration(blocking=2),  # the second is the residual's norm, unless KSPSetLagNorm is on
}


def rounds(ranks: int) -> int:
    """Of recursive doubling, on a power of two."""
    return int(math.log2(ranks))


def latencies_paid(method: str, ranks: int, work: float) -> float:
    """`work` is the time, in latencies, that each product takes before its halo exchange."""
    iteration = ITERATIONS[method]
    # Untested, only the first round travels during the work. Waiting for the halo is an MPI call.
    hidden = (work if iteration.polled else min(work, 1)) + 1
    exposed = max(0, rounds(ranks) - hidden)
    return PRODUCTS + iteration.blocking * rounds(ranks) + iteration.overlapped * exposed
