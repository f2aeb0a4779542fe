"""The verdicts, and the thresholds behind them."""

from collections.abc import Sequence

from pbicgsafe_bench.analysis.intervals import UNDECIDED

REPRODUCED, IN_PART = "reproduced", "reproduced in part"
NOT_REPRODUCED, NOT_TESTED = "not reproduced", "not tested"
"""The four values of a table's `verdict`. Its `finding` is one of these, or one of the finer ones below."""
HELD, MIXED, PLAUSIBLE = "held wherever tested", "mixed", "plausible"
DEPENDS_ON_M, NOT_SEEN = "depends on M", "not seen"
FINDINGS = {
    REPRODUCED: (REPRODUCED, "every part of the claim held"),
    HELD: (IN_PART, "every part that we could test held"),
    PLAUSIBLE: (
        IN_PART,
        "on some matrix most of our runs do not show it, but enough do that the paper's single run is not unlikely",
    ),
    DEPENDS_ON_M: (IN_PART, "the outcome changes with M, a setting for which the paper gives no value"),
    MIXED: (IN_PART, "some parts held and others did not"),
    NOT_REPRODUCED: (NOT_REPRODUCED, "our results contradict it"),
    NOT_SEEN: (NOT_TESTED, "none of our runs shows it, but they are too few to refute it"),
    UNDECIDED: (NOT_TESTED, "the timings are too close to tell"),
    NOT_TESTED: (NOT_TESTED, "a matrix or a machine that it needs was missing"),
}
"""Each finding's verdict, and what the finding means."""
WHAT_COUNTS = "Only runs under the paper's protocol count: b = A·1, no preconditioner, no scaling."

ONE_IN = 20
UNLIKELY = 1 / ONE_IN
"""The customary 5 %. A single run of the paper's is refuted only if its chance among our runs is below this."""
CLOSE = 0.15
"""A median this near a published count agrees with it."""
LEAST_RUNS = 3
"""Fewer runs than this cannot confirm a count, and show nothing of its spread."""
CONDITION = 0.05
"""Condition numbers are estimates from random vectors, printed to three digits."""
EARLY_ITERATIONS, EARLY_GAP = 24, 0.05
""""Several dozen" iterations is read as two dozen, and "nearly identical" as closer than a plot can show."""
ABOUT_TWICE = 1.7


def held(is_true: bool) -> str:
    """The finding on something that does not vary from run to run."""
    return REPRODUCED if is_true else NOT_REPRODUCED


def combine(parts: Sequence[str]) -> str:
    """The finding on a claim, from the findings on its parts."""
    found = set(parts)
    support, against = found & {REPRODUCED, HELD, PLAUSIBLE, DEPENDS_ON_M}, found & {NOT_REPRODUCED, NOT_SEEN}
    if MIXED in found or (support and against):
        return MIXED
    for finding in (NOT_REPRODUCED, NOT_SEEN, DEPENDS_ON_M, PLAUSIBLE):
        if finding in found:
            return finding
    return NOT_TESTED if not support else REPRODUCED if found == {REPRODUCED} else HELD
