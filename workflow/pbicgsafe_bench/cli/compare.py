"""Check that a run of the workflow repeats another, or the reference results that come with the release."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from pbicgsafe.errors import UserError
from pbicgsafe_bench.comparison import differences, folders, reference
from pbicgsafe_bench.comparison.results import TIMED_VERDICTS, Results
from pbicgsafe_bench.terms.text import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a folder in which the workflow has run")
    parser.add_argument(
        "other", nargs="?", type=Path, metavar="OTHER", help="by default, the reference results"
    )
    parser.epilog = (
        "It exits with 0 if the histories, counts and verdicts that both have agree, with 1 if not, and with 2 for "
        "bad input. Timings are shown, but never decide."
    )


def _section(heading: str, lines: list[str]) -> list[str]:
    return [heading, *(f"  {line}" for line in lines), ""] if lines else []


def _timings(one: Results, other: Results) -> list[str]:
    if not (common := [key for key in one.timings if key in other.timings]):
        return []
    from pbicgsafe_bench.analysis import intervals  # late, as every command loads this module

    lines, width = [], max(len(one.timings[key][0]) for key in common)
    for key in common:
        words, samples = one.timings[key]
        ratio = intervals.unpaired_ratio(samples, other.timings[key][1])
        finding = "no clear difference" if ratio.finding == intervals.UNDECIDED else ratio.finding
        has_ends = ratio.low > 0 and ratio.high < float("inf")
        reach = (
            f"[{ratio.low:.2f}, {ratio.high:.2f}] {finding}" if has_ends else "(too few undisturbed samples)"
        )
        lines.append(f"{words:{width}}  {ratio.value:.2f} {reach}")
    heading = f"Time in {one.name} divided by time in {other.name}. {intervals.HOW} Timings need not repeat."
    return _section(heading, lines)


def _lines(one: Results, other: Results, found: differences.Comparison) -> Iterator[str]:
    """The conclusion comes last, where a terminal leaves it in view."""
    yield from _timings(one, other)
    for side, opposite, only in zip((one, other), (other, one), found.only, strict=True):
        lines = differences.listed(only, opposite)
        if count := len(side.verdicts.keys() - opposite.verdicts.keys() - TIMED_VERDICTS):
            lines.append(f"{count} verdict{'s' * (count > 1)}")
        if opposite.name != reference.NAME and (count := len(side.timings.keys() - opposite.timings.keys())):
            lines.append(f"{count} timing{'s' * (count > 1)}")
        yield from _section(f"Only in {side.name}, and so not compared:", lines)
    yield from _section("Verdicts that differ, but need not repeat:", found.excused)
    yield from _section("Differences:", list(map(str, found.differences)))
    yield from (*one.remarks, *other.remarks)
    if found.histories.compared:
        yield found.on_histories()
    if found.counts.compared:
        yield found.on_counts()
    if found.verdicts.compared:
        yield f"{found.verdicts} verdicts agree."


def run(options: argparse.Namespace) -> int:
    one = folders.read(options.folder)
    other = folders.read(options.other) if options.other else reference.read()
    found = differences.compare(one, other)
    for line in _lines(one, other, found):
        print(printable(line))
    if not found.counts.compared:
        raise UserError(
            f"{one.name} and {other.name} have no solve in common. Two solves are compared only if the matrix's "
            "entries, the protocol and the method are the same."
        )
    print(printable(f"{one.name} {'DIFFERS from' if found.differences else 'agrees with'} {other.name}."))
    return int(bool(found.differences))
