"""Statistics of the share of runs that converge."""

from collections import Counter
from collections.abc import Collection, Sequence

from scipy.special import betaincinv, chdtrc

from pbicgsafe_bench.analysis.intervals import Estimate

CONFIDENCE = 0.95


def share(hits: int, runs: int, among: int = 1) -> Estimate:
    """With Clopper and Pearson's interval, widened by Bonferroni's rule to hold for `among` shares at once."""
    tail = (1 - CONFIDENCE) / 2 / among
    low = betaincinv(hits, runs - hits + 1, tail) if hits else 0
    high = betaincinv(hits + 1, runs - hits, 1 - tail) if hits < runs else 1
    return Estimate(hits / runs, float(low), float(high))


def p_of_equal_shares(converged: Sequence[Collection[int]]) -> float:
    """The p-value of Cochran's Q test. Each setting had the same right-hand sides, and lists those that converged."""
    settings, total = len(converged), sum(map(len, converged))
    by_run = Counter(run for runs in converged for run in runs)
    if not (within := settings * total - sum(count**2 for count in by_run.values())):
        return 1.0
    between = settings * sum(len(runs) ** 2 for runs in converged) - total**2
    return float(chdtrc(settings - 1, (settings - 1) * between / within))
