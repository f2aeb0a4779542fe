"""The phrases that several tables share."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pbicgsafe_bench.analysis import intervals
from pbicgsafe_bench.terms.methods import COMPILED, PLAIN, Peer, kind_of, label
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


def _are(names: list[str]) -> str:
    return f"{listed(names)} {'is' if len(names) == 1 else 'are'}"


def left_out_in_words(omitted: Iterable[tuple[str, str]]) -> str:
    """For the end of a caption, from each thing's name and its cause. Those with one cause share a sentence."""
    by_cause: dict[str, list[str]] = {}
    for name, cause in omitted:
        by_cause.setdefault(cause, []).append(name)
    return "".join(f" {_are(names)} left out: {cause}." for cause, names in by_cause.items())


def kinds_in_words(solvers: Mapping[str, Peer]) -> str:
    """For the end of a caption. It is empty if all are compiled."""
    kinds: dict[str, list[str]] = {}
    for method, solver in solvers.items():
        kinds.setdefault(kind_of(solver), []).append(label(method))
    has_compiled, plain = bool(kinds.pop(COMPILED, None)), kinds.pop(PLAIN, [])
    words = " All the methods are plain, that is, written in NumPy." * bool(plain)
    if plain and (has_compiled or kinds):
        words = f" Plain methods are written in NumPy, and are compared in time only with one another: {listed(plain)}."
    for names in kinds.values():
        words += f" {_are(names)} written in Python"
        words += ", so a time beside a compiled method's compares the languages too." if has_compiled else "."
    return words + " The other methods are compiled." * bool(words and has_compiled)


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
