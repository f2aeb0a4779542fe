"""Whether timings can bear a conclusion. Those that cannot get intervals with no ends. See docs/latency.md."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pbicgsafe_bench.analysis import intervals, sweeps
from pbicgsafe_bench.analysis.sweeps import POLLED, Ladder, Sweep
from pbicgsafe_bench.jobs.records import Record

FEWEST_REPEATS = 3
MOST_DISTURBED = 1 / 4
"""Of the timings of a job. With more, those that look undisturbed cannot be believed either."""
OUTLIER = 3
"""A repeat that took this many times as long as the fastest was disturbed, whatever its record says."""
PLAIN_TO_SEE = 2
"""Timings that cannot tell this ratio of times from 1 are too few for their noise."""
BUSY, FEW = "the machine was busy", "there were too few repeats"
Timed = Mapping[str, Any]
"""The `seconds` of each repeat of one thing, and whether each was `calm`. Old records do not say."""


def _undisturbed(timed: Timed) -> np.ndarray:
    seconds = np.asarray(timed["seconds"], float)
    return np.asarray(timed.get("calm", True)) & (seconds <= OUTLIER * seconds.min())


def doubt(timings: Iterable[Timed]) -> str:
    """Why the timings of one job allow no conclusion. It is empty if they do."""
    if not (calm := list(map(_undisturbed, timings))):
        return ""
    if min(map(len, calm)) < FEWEST_REPEATS:
        return FEW
    is_busy = np.mean(~np.concatenate(calm)) > MOST_DISTURBED or min(map(np.sum, calm)) < 2
    return BUSY if is_busy else ""


def doubt_against(timings: Sequence[dict[str, Any]], base: dict[str, Any]) -> str:
    """As `doubt`, where each of the timings is to be compared with one of them."""
    if found := doubt(timings):
        return found
    ratios = [intervals.paired_ratio(each, base) for each in timings]
    if any(ratio.high == math.inf for ratio in ratios):
        return BUSY
    undecided = (ratio.value for ratio in ratios if ratio.finding == intervals.UNDECIDED)
    if all(max(value, 1 / value) < PLAIN_TO_SEE for value in undecided):
        return ""
    return FEW if all(_undisturbed(each).all() for each in timings) else BUSY


def screened(timed: Timed, why: str) -> dict[str, Any]:
    """If there is a doubt, none of its repeats counts."""
    return {**timed, "calm": False} if why else dict(timed)


class Screened(Sweep):
    """A sweep in which no turn counts if there is a `doubt`."""

    def __init__(self, sweep: Sweep, why: str) -> None:
        super().__init__(sweep.stored, sweep.rounds)
        self.doubt, self.as_recorded = why, sweep

    def calm(self, level: int, *methods: str, mode: str = POLLED) -> np.ndarray:
        return super().calm(level, *methods, mode=mode) & (not self.doubt)


def screened_sweeps(record: Record, family: str) -> list[Screened]:
    """The sweeps of a family take their turns together, and so are judged together."""
    found = sweeps.sweeps(record, family)
    why = doubt(
        {"seconds": sweep.seconds(method, level), "calm": sweep.calm(level, method)}
        for sweep in found
        for method in sweep.methods
        for level in range(len(sweep.levels))
        if sweep.has(method, level)
    )
    return [Screened(sweep, why) for sweep in found]


def screened_ladder(records: Sequence[Record], family: str) -> tuple[Record, Ladder, str] | None:
    """As `sweeps.ladder`, with its doubt."""
    if not (found := sweeps.ladder(records, family)):
        return None
    steps = screened_sweeps(found[0], family)
    return found[0], Ladder(steps), steps[0].doubt
