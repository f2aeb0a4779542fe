"""The time of an iteration, predicted from measured costs. Nothing in it is fitted. See docs/latency.md."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

PRODUCTS = 2
Seconds = Any
"""A number, or an array with one for each turn of a sweep."""


@dataclass(frozen=True)
class Costs:
    """One method's iteration on one rank."""

    product: Seconds
    vectors: Seconds
    """All that is neither a product nor a reduction."""
    reduction: Seconds
    """To start and finish one, with no network in between."""
    blocking: int
    """How many of its reductions have nothing behind them."""
    windows: tuple[Seconds, ...]
    """For each of the others, the work that is done while it is under way. It holds one product."""
    poll: Seconds = 0.0
    poll_interval: Seconds = 0.0

    @property
    def reductions(self) -> int:
        return self.blocking + len(self.windows)

    def iteration(
        self, latency: Seconds, rounds: int, halo_latency: float = 0.0, polled: bool = True
    ) -> Seconds:
        """A reduction takes `latency` in all, as `rounds` messages in a row."""
        stall = np.maximum(0.0, halo_latency - self.product)  # the halo travels during the local product
        overlapped = sum(self._overlapped(latency, rounds, window + stall, polled) for window in self.windows)
        exposed = self.blocking * np.maximum(self.reduction, latency)
        return PRODUCTS * (self.product + stall) + self.vectors + exposed + overlapped

    def _overlapped(self, latency: Seconds, rounds: int, window: Seconds, polled: bool) -> Seconds:
        """What a reduction adds: its polls, and the rounds that are left when the window ends."""
        hop = latency / rounds
        left, polling = latency - np.minimum(window, hop), 0.0  # only the first message travels by itself
        if polled and np.all(hop):
            # A round waits for the next poll.
            per_round = np.maximum(self.poll_interval, hop + self.poll_interval / 2)
            left = np.minimum(left, (rounds - window / per_round) * hop)
            if np.all(self.poll_interval):
                polling = self.poll * np.minimum(window, rounds * per_round) / self.poll_interval
        return np.maximum(self.reduction, left) + polling


def _blend(parts: Sequence[tuple[float, Costs]], growth: float) -> Costs:
    """A weighted mean, whose work is then multiplied by `growth`. If their reductions differ, the heaviest is taken."""
    if len({(costs.blocking, len(costs.windows)) for _, costs in parts}) > 1:
        parts = [(1.0, max(parts, key=lambda part: part[0])[1])]

    def mean(name: str) -> Seconds:
        return sum(weight * np.asarray(getattr(costs, name)) for weight, costs in parts)

    product, vectors, windows = (growth * mean(name) for name in ("product", "vectors", "windows"))
    fixed = parts[0][1].blocking, tuple(windows), mean("poll"), mean("poll_interval")
    return Costs(product, vectors, mean("reduction"), *fixed)


def neighbours(sizes: Sequence[float], rows: float) -> list[tuple[float, int]]:
    """The weight and the place of the one or two ascending `sizes` that stand for these rows."""
    place = float(np.interp(rows, sizes, range(len(sizes))))
    below, share = int(place), place % 1
    return [(1 - share, below), (share, below + 1)] if share else [(1.0, below)]


def at_size(ladder: Sequence[tuple[float, Costs]], rows: float) -> Costs:
    """For a rank with these rows, from the costs at other sizes. Beyond the largest, work grows with the rows."""
    sizes = [size for size, _ in ladder]
    parts = [(weight, ladder[place][1]) for weight, place in neighbours(sizes, rows)]
    return _blend(parts, max(1.0, rows / sizes[-1]))


def at_scale(
    ladder: Sequence[tuple[float, Costs]], rows: int, ranks: int, ranks_per_node: int, latency: float
) -> Seconds:
    """An iteration for `rows` rows in all, on a network whose messages have this latency."""
    rounds = math.ceil(math.log2(math.ceil(ranks / ranks_per_node)))  # recursive doubling among the nodes
    halo_latency = latency if rounds else 0.0
    return at_size(ladder, rows / ranks).iteration(rounds * latency, max(1, rounds), halo_latency)
