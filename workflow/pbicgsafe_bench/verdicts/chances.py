"""How likely the paper's single run is, if it is one more run of our ensemble.

Each chance is a predictive p-value, so it allows for how few our runs are. If the paper's run does come from the
same distribution as ours, the chance falls below `UNLIKELY` at most that often.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from statistics import fmean, stdev

from scipy.special import ndtr, stdtr, stdtrit

from pbicgsafe_bench.analysis import shares
from pbicgsafe_bench.project import published
from pbicgsafe_bench.terms.outcomes import FAR, ROUNDING
from pbicgsafe_bench.verdicts import rules
from pbicgsafe_bench.verdicts.evidence import Ensemble
from pbicgsafe_bench.verdicts.rules import LEAST_RUNS, UNLIKELY

TOO_FEW = "too few runs to say"


def in_words(chance: float) -> str:
    if chance < UNLIKELY:
        return f"under 1 in {next(n for n in (1000, 100, rules.ONE_IN) if chance < 1 / n):,}"
    if chance <= 0.55:
        return f"about 1 run in {1 / chance:.0f}"
    return f"about {10 * chance:.0f} runs in 10" if chance < 0.95 else "nearly every run"


@dataclass(frozen=True)
class Event:
    """Something that the paper's run did, and how many of our runs did it too."""

    hits: float
    runs: int

    @property
    def chance(self) -> float:
        """The paper's run counts as one of them, so it takes 20 runs with no hit to make it unlikely."""
        return (self.hits + 1) / (self.runs + 1)

    @property
    def finding(self) -> str:
        if 2 * self.hits >= self.runs:
            return rules.REPRODUCED
        if self.chance < UNLIKELY:
            return rules.NOT_REPRODUCED
        return rules.PLAUSIBLE if self.hits else rules.NOT_SEEN

    @property
    def likelihood(self) -> str:
        if self.runs < LEAST_RUNS:
            return TOO_FEW
        words = in_words(self.chance)
        return words if self.hits else words.replace("about", "up to")

    def __str__(self) -> str:
        _, low, high = shares.share(round(self.hits), self.runs)
        return f"{self.likelihood} ({low:.0%} to {high:.0%})"


def converging(ours: Ensemble) -> Event:
    return Event(len(ours.counts), ours.runs)


def in_pairs(one: Ensemble, other: Ensemble, test: Callable[[float, float], bool]) -> Event:
    """That one run of each method passes a test of their iterations, which are infinite for a run that fails."""
    runs = min(one.runs, other.runs)
    both = ([*each.counts, *[math.inf] * (each.runs - len(each.counts))] for each in (one, other))
    return Event(runs * fmean(test(*pair) for pair in product(*both)), runs)


def _distance(count: int, ours: Ensemble) -> float:
    """The least factor between a count and any run of ours. A run that broke down might have been near it."""
    counts = ours.counts + [published()["protocol"]["maxiter"]] * ours.at_limit
    return min(max(each / count, count / max(1, each)) for each in counts) if len(counts) == ours.runs else 1


def is_far(count: int | None, ours: Ensemble) -> bool:
    """Whether every run is further from the published count than rounding could take it."""
    return bool(count and _distance(count, ours) > FAR)


def _log_normal(ours: Ensemble) -> tuple[float, float]:
    """The centre and the scale of Student's prediction for the logarithm of one more count."""
    logarithms = [math.log(max(1, each)) for each in ours.counts]
    spread = max(stdev(logarithms), 1 / max(1, ours.median))  # counts are whole numbers
    return fmean(logarithms), spread * math.sqrt(1 + 1 / len(logarithms))


def expected_range(ours: Ensemble) -> tuple[float, float]:
    """Of the count of one more run that converges. It needs `LEAST_RUNS` counts."""
    centre, scale = _log_normal(ours)
    reach = scale * stdtrit(len(ours.counts) - 1, 1 - UNLIKELY / 2)
    return math.exp(centre - reach), min(math.exp(centre + reach), published()["protocol"]["maxiter"])


def of_a_cell(count: int | None, ours: Ensemble) -> tuple[float, str]:
    """That a run fails as the paper's did, or converges with a count as far from ours. Also that in words."""
    event = Event(ours.runs - len(ours.counts), ours.runs) if count is None else converging(ours)
    if count and len(ours.counts) >= LEAST_RUNS:
        centre, scale = _log_normal(ours)
        tails = 2 * stdtr(len(ours.counts) - 1, -abs(math.log(count) - centre) / scale)
    elif count and is_far(count, ours):
        # With no spread of our own to go by, the most that rounding does is taken as one standard deviation.
        tails = 2 * ndtr(-math.log(_distance(count, ours)) / (math.sqrt(2) * math.log(1 + ROUNDING)))
    elif count and ours.counts:  # all that is known is how often a run converges at all
        return event.chance, event.likelihood.replace("about", "up to") if ours.rate < 0.5 else TOO_FEW
    else:
        return event.chance, event.likelihood
    return (chance := event.chance * float(tails)), in_words(chance)
