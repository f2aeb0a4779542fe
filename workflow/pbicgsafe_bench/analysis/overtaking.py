"""From which latency one method stays ahead of another."""

from collections.abc import Sequence

from pbicgsafe_bench.analysis import intervals
from pbicgsafe_bench.analysis.intervals import FASTER, SLOWER, Estimate


def for_good(latencies: Sequence[float], ratios: Sequence[Estimate]) -> Estimate:
    """The latency above which a sweep's ratios of times are never surely over 1.

    A lead that is lost again does not count. The upper end is finite only if a later ratio is surely under 1.
    """
    places = range(len(ratios))
    behind = max((at for at in places if ratios[at].finding == SLOWER), default=0)
    found = intervals.break_even(latencies[behind:], ratios[behind:])
    if not (ahead := [at for at in places[behind:] if ratios[at].finding == FASTER]):
        return found
    last = ahead[-1]
    first = max((at for at in places[behind:last] if ratios[at].value >= 1), default=behind)
    value, _, high = intervals.break_even(latencies[first : last + 1], ratios[first : last + 1])
    return Estimate(value, min(found.low, value), high)


def best(ratios: Sequence[Estimate]) -> int:
    """The place of the lowest ratio. One that is surely under 1 goes before any that is not."""
    return min(range(len(ratios)), key=lambda at: (ratios[at].finding != FASTER, ratios[at].value))
