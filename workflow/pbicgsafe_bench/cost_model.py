"""The time of an iteration, predicted from measured costs. Nothing in it is fitted. See docs/latency.md."""

import math
from dataclasses import dataclass, replace

from pbicgsafe_bench.records import Record

PRODUCTS = 2


@dataclass(frozen=True)
class Costs:
    """One method's iteration on one rank, in seconds."""

    product: float
    vectors: float
    """All that is neither a product nor a reduction, Python included."""
    reduction: float
    """To start and finish one, with no network in between."""
    blocking: int
    """How many of its reductions have nothing behind them."""
    windows: tuple[float, ...]
    """For each of the others, the work that is done while it is under way. It holds one product."""
    poll: float = 0.0
    poll_interval: float = 0.0

    def iteration(self, latency: float, rounds: int, halo_latency: float = 0.0, polled: bool = True) -> float:
        """A reduction takes `latency` in all, as `rounds` messages in a row."""
        stall = max(0.0, halo_latency - self.product)  # the halo travels during the local product
        overlapped = sum(self._overlapped(latency, rounds, window + stall, polled) for window in self.windows)
        exposed = self.blocking * max(self.reduction, latency)
        return PRODUCTS * (self.product + stall) + self.vectors + exposed + overlapped

    def _overlapped(self, latency: float, rounds: int, window: float, polled: bool) -> float:
        """What a reduction adds: its polls, and the rounds that are left when the window ends."""
        hop = latency / rounds
        left, polling = latency - min(window, hop), 0.0  # only the first message travels by itself
        if polled and hop:
            # A round waits for the next poll.
            per_round = max(self.poll_interval, hop + self.poll_interval / 2)
            left = min(left, (rounds - window / per_round) * hop)
            if self.poll_interval:
                polling = self.poll * min(window, rounds * per_round) / self.poll_interval
        return max(self.reduction, left) + polling


def rounds_of(record: Record) -> int:
    """A record that does not say emulated one message, which needs no polling."""
    return record.get("rounds", 1)


def measured(record: Record, method: str, source: str = "costs") -> Costs:
    """From the traces in a latency record. Those were run apart from its sweep, and with no delay."""
    traced = record["methods"][method][source]
    # In a record with no `windows`, a method that overlaps nothing has no time for its products either.
    others = (entry[source]["product"] for entry in record["methods"].values())
    product = traced["product"] or next(filter(None, others), record["product_seconds"] * (source == "costs"))
    reductions = round(traced["reductions"])
    windows = tuple(traced.get("windows", [product] * round(traced["overlapped"])))
    vectors = traced["iteration"] - PRODUCTS * product - reductions * traced["reduction"]
    polling = max(0.0, traced.get("poll", 0.0)), traced.get("poll_interval", 0.0)
    return Costs(product, vectors, traced["reduction"], reductions - len(windows), windows, *polling)


def at_scale(
    record: Record, method: str, rows: int, ranks: int, ranks_per_node: int, latency: float
) -> float:
    """Seconds per iteration for `rows` rows like the measured matrix's, on a network of this latency."""
    whole, calls = measured(record, method), measured(record, method, "overheads")
    share = (rows / ranks) / (record["matrix"]["n"] / record["ranks"])

    def shrunk(fixed: float, total: float) -> float:
        return fixed + share * max(0.0, total - fixed)

    product = shrunk(calls.product, whole.product)
    work = shrunk(PRODUCTS * calls.product + calls.vectors, PRODUCTS * whole.product + whole.vectors)
    windows = tuple(map(shrunk, calls.windows, whole.windows))
    costs = replace(
        whole, product=product, vectors=work - PRODUCTS * product, reduction=calls.reduction, windows=windows
    )
    rounds = math.ceil(math.log2(math.ceil(ranks / ranks_per_node)))  # recursive doubling among the nodes
    return costs.iteration(rounds * latency, max(1, rounds), latency if rounds else 0.0)
