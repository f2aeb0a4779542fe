"""Confidence intervals for timings, and what may be concluded from them. See docs/latency.md."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

CONFIDENCE = 0.99
"""A report has hundreds of intervals, and sampling stops when they look tight."""
TRIMMED = 0.1
"""This share of the samples at either end counts as the nearest of the others."""
RESOLUTION = 0.02
"""It is added to every interval, for what lasts a whole run and so shows in no spread, such as a core's neighbours."""
FASTER, SLOWER, UNDECIDED = "faster", "slower", "undecided"
HOW = f"Brackets are {CONFIDENCE:.0%} confidence intervals."


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    @property
    def finding(self) -> str:
        """Of a ratio of times."""
        return FASTER if self.high < 1 else SLOWER if self.low > 1 else UNDECIDED

    @property
    def is_tight(self) -> bool:
        """Whether more samples could hardly narrow a ratio."""
        return self.high <= (1 + 1.5 * RESOLUTION) * self.value

    def fields(self, name: str) -> dict[str, float | None]:
        """For a table's row. An end that is not finite is left blank."""
        names = name, f"{name}_low", f"{name}_high"
        return {key: each if math.isfinite(each) else None for key, each in zip(names, self, strict=True)}


def mean(samples: Any, calm: Any = True, resolution: float = 0.0) -> Estimate:
    """The trimmed mean, with Tukey and McLaughlin's interval. A NaN is no sample.

    Only the `calm` ones count, during which no other process had a rank's core. If fewer than two are, the
    value is that of all, and the interval has no ends.
    """
    samples = np.asarray(samples, float)
    counted = samples[np.isfinite(samples) & calm]
    if (n := len(counted)) < 2:
        finite = samples[np.isfinite(samples)]
        return Estimate(float(np.median(finite)) if len(finite) else math.nan, -math.inf, math.inf)
    cut = int(TRIMMED * n)
    kept = np.sort(counted)[cut : n - cut]
    error = counted.clip(kept[0], kept[-1]).std(ddof=1) * math.sqrt(n) / len(kept)
    value, reach = float(kept.mean()), float(stdtrit(len(kept) - 1, (1 + CONFIDENCE) / 2) * error)
    return Estimate(value, value - math.hypot(reach, resolution), value + math.hypot(reach, resolution))


def ratio(ours: Any, theirs: Any, calm: Any = True) -> Estimate:
    """Of times that were taken in pairs."""
    with np.errstate(all="ignore"):
        logarithms = np.log(np.asarray(ours, float) / np.asarray(theirs, float))
        return Estimate(*np.exp(mean(logarithms, calm, RESOLUTION)).tolist())


def paired_ratio(ours: dict[str, Any], theirs: dict[str, Any]) -> Estimate:
    """Of the `seconds` of one job, in the rounds that were `calm` for both. Old records do not say which."""
    calm = np.logical_and(ours.get("calm", True), theirs.get("calm", True))
    return ratio(ours["seconds"], theirs["seconds"], calm)


def unpaired_ratio(ours: dict[str, Any], theirs: dict[str, Any]) -> Estimate:
    """Of the `seconds` of separate jobs, from the far ends of their two intervals."""
    top, bottom = (mean(np.log(each["seconds"]), each["calm"], RESOLUTION) for each in (ours, theirs))
    logarithms = top.value - bottom.value, top.low - bottom.high, top.high - bottom.low
    with np.errstate(over="ignore"):
        return Estimate(*np.exp(logarithms).tolist())


def crossing(latencies: Sequence[float], lead: Sequence[float]) -> float | None:
    """Where `lead` last becomes positive on its way to its peak, between the points of a sweep."""
    if lead[peak := int(np.argmax(lead))] <= 0:
        return None
    for (right, ahead), (left, behind) in pairwise(zip(latencies[peak::-1], lead[peak::-1], strict=True)):
        if behind <= 0:
            return left + (right - left) * -behind / (ahead - behind) if math.isfinite(behind) else right
    return latencies[0]


def break_even(latencies: Sequence[float], ratios: Sequence[Estimate]) -> Estimate:
    """Where the ratios fall below 1, and where the two edges of their band do. Infinity is nowhere in the sweep."""
    found = (crossing(latencies, [1 - each for each in curve]) for curve in zip(*ratios, strict=True))
    value, low, high = (math.inf if at is None else at for at in found)
    return Estimate(value, min(low, value), max(high, value))  # a band can dip where its middle does not


def overtaking(at: Estimate) -> str:
    """What a `break_even` allows to be said."""
    return "overtakes" if at.high < math.inf else "never" if at.low == math.inf else UNDECIDED
