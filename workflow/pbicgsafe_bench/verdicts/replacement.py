"""What the sweep of M says of residual replacement on one matrix. No value of M is picked."""

from typing import Any

import pandas as pd

from pbicgsafe_bench.analysis.shares import p_of_equal_shares
from pbicgsafe_bench.tables.table import missing
from pbicgsafe_bench.verdicts import rules
from pbicgsafe_bench.verdicts.chances import Event, in_words
from pbicgsafe_bench.verdicts.evidence import listed


def _members(row: Any) -> list[int]:
    return [] if missing(row.converged) else [int(float(word)) for word in str(row.converged).split()]


def judge(name: str, sweep: pd.DataFrame) -> tuple[str, str]:
    """The finding, and its evidence.

    To refute the claim, or to confirm it, the same must be found at every M. That it depends on M is one test of
    the whole sweep. So trying many values of M makes none of the three findings easier to reach by luck.
    """
    # With M = 0 nothing is replaced. No limit gives the same runs as the last M, which must not count twice.
    rows: list[Any] = list(sweep[sweep.M > 0].itertuples())
    events = [Event(row.successes, row.runs) for row in rows]
    hits, runs = [row.successes for row in rows], rows[0].runs
    start = f"On {name} with m = {rows[0].m},"
    if not any(hits):
        # The paper's stopping rule does not look at the true residual, so that alone must not refute it.
        stopped = max(row.met_stopping_rule for row in rows)
        lenient = Event(stopped, runs)
        words = f"{start} none of {runs} runs converges at any of {len(rows)} values of M"
        if stopped:
            words += f". At the most favourable M, the paper's stopping rule is met in {stopped} of them, "
            words += "but with too large a true residual"
        bound = lenient.likelihood.replace("about", "up to")
        finding = rules.NOT_REPRODUCED if lenient.finding == rules.NOT_REPRODUCED else rules.NOT_SEEN
        return finding, f"{words}. The chance of the paper's result, at any M: {bound}."
    finding, p = rules.PLAUSIBLE, p_of_equal_shares(list(map(_members, rows)))
    if all(event.finding == rules.REPRODUCED for event in events):
        finding = rules.REPRODUCED if runs >= rules.LEAST_RUNS else rules.HELD
    elif p < rules.UNLIKELY and runs >= rules.LEAST_RUNS:
        finding = rules.DEPENDS_ON_M
    words = f"{start} between {min(hits)} and {max(hits)} of {runs} runs converge at each M"
    if never := [f"{row.M:,.0f}" for row in rows if not row.successes]:
        words += f". None does with M = {listed(never)}"
    effect = "is more than luck" if p < rules.UNLIKELY else "may be luck"
    test = f"The effect of M {effect} (Cochran's Q test, {'p < 0.001' if p < 0.001 else f'p = {p:.3f}'})."
    overall = in_words(sum(hits) / runs / len(rows))
    return finding, f"{words}. {test} Averaged over M, the chance of the paper's result is {overall}."
