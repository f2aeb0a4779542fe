"""The phrases that several tables share."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pbicgsafe_bench.analysis import intervals
from pbicgsafe_bench.terms.outcomes import SUSPECT

Row = Mapping[str, Any]
NO_CONCLUSION, CANNOT_TELL = "no conclusion", "cannot tell"
SOLVED = (
    "A solve counts as a success if the method met its stopping test, and the true residual is at most "
    f"{SUSPECT} times the tolerance."
)


def listed(names: Iterable[str], most: int | None = None) -> str:
    """As in a sentence. Beyond the `most`, the rest are counted."""
    words = list(dict.fromkeys(names))
    if most and len(words) > most + 1:
        words[most:] = [f"{len(words) - most} others"]
    comma = "; " if any("," in each for each in words) else ", "
    return " and ".join(filter(None, [comma.join(words[:-1]), *words[-1:]]))


def on_ranks(count: int) -> str:
    return f"on {count} rank{'' if count == 1 else 's'}"


def finding(key: str, doubt: str = "doubt") -> Callable[[Row], str]:
    """Shows whether a ratio of times means faster or slower."""
    return trusted(lambda row: (row.get(key) or "").replace(intervals.UNDECIDED, CANNOT_TELL), doubt=doubt)


def trusted(
    show: Callable[[Any], str], instead: str = NO_CONCLUSION, doubt: str = "doubt"
) -> Callable[[Row], str]:
    """Shows a conclusion only if the row's timings can bear it."""
    return lambda row: instead if (words := show(row)) and row.get(doubt) else words


def warning(doubts: Iterable[tuple[str, str | None]], subject: str) -> str:
    """One sentence, from each thing that was timed and its doubt. The `subject` has {} for those things."""
    if not (doubted := [(name, why) for name, why in doubts if why]):
        return ""
    what = subject.format(listed((name for name, _ in doubted), 3))
    return f"No conclusion is drawn from {what}, because {listed(why for _, why in doubted)}."
