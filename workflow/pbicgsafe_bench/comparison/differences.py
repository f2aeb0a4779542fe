"""What agrees between two sets of results, and what does not."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pbicgsafe_bench.comparison.results import BITS, DIGITS, KINDS, TIMED_VERDICTS, History, Results, Solves
from pbicgsafe_bench.terms.outcomes import stopped

_ENDINGS = {"max_iterations": "no convergence", "residual_gap": "stopped on the recurrence residual"}


class Difference(NamedTuple):
    matrix: str
    method: str
    what: str
    how: str

    def __str__(self) -> str:
        return f"{', '.join(filter(None, self[:3]))}: {self.how}"


@dataclass
class Tally:
    agree: int = 0
    compared: int = 0

    def add(self, agrees: bool) -> None:
        self.agree, self.compared = self.agree + agrees, self.compared + 1

    def __str__(self) -> str:
        return f"{self.agree:,} of {self.compared:,}"


@dataclass
class Comparison:
    histories: Tally = field(default_factory=Tally)
    counts: Tally = field(default_factory=Tally)
    verdicts: Tally = field(default_factory=Tally)
    to_six_digits: int = 0
    """How many of the histories could not be compared bit for bit."""
    differences: list[Difference] = field(default_factory=list)
    excused: list[str] = field(default_factory=list)
    """The verdicts that differ for a reason that makes it no difference."""
    only: tuple[list[Solves], list[Solves]] = field(default_factory=lambda: ([], []))
    """The solves that only the first side has, and those that only the second has."""

    def on_histories(self, to: str = "") -> str:
        """A sentence. `to` says what they are identical to."""
        words = f"{self.histories} histories are identical{to and f' to {to}'}."
        if not self.to_six_digits:
            return words
        some = "They" if self.to_six_digits == self.histories.compared else f"{self.to_six_digits} of them"
        return f"{words} {some} were compared to six digits, which is all that an earlier release kept."

    def on_counts(self) -> str:
        return f"{self.counts} solves end in the same way, after the same numbers of iterations and products."


def parting(one: History, other: History, precision: str) -> tuple[int, int] | None:
    """The earliest and the latest iteration that may be the first to differ. None if they are identical."""
    shorter = min(one.length, other.length)
    if precision in one.residuals and precision in other.residuals:
        ours, theirs = (memoryview(each.residuals[precision]).cast("Q") for each in (one, other))
        first = next((at for at in range(shorter) if ours[at] != theirs[at]), shorter)
        return None if ours == theirs else (first, first)
    marks = [each.marks(precision) for each in (one, other)]
    if marks[0] == marks[1]:
        return None
    agreed = 0
    for end, other_end, mark, other_mark in zip(one.ends, other.ends, *marks, strict=False):
        if end != other_end:
            break
        if mark[:4] != other_mark[:4]:
            return agreed, end - 1
        agreed = end
    return agreed if agreed < shorter or one.length != other.length else 0, shorter


def _outcome(count: list[Any]) -> str:
    status, iterations, products = count
    if status is None:  # in the study of protocols
        return "no convergence" if iterations is None else f"{iterations:,} iterations"
    ending = _ENDINGS.get(status, status.replace("breakdown_", "breakdown of "))
    if iterations is None:
        return ending
    return (
        f"{ending} {'after' if stopped(status) else 'at'} {iterations:,} iterations ({products:,} products)"
    )


def _compare_solves(found: Comparison, one: Solves, other: Solves, names: tuple[str, str]) -> None:
    if one.history and other.history:
        precision = BITS if BITS in one.history.precisions & other.history.precisions else DIGITS
        found.to_six_digits += precision == DIGITS
        found.histories.add(not (span := parting(one.history, other.history, precision)))
        if span:
            where = "at iteration {:,}" if span[0] == span[1] else "between iterations {:,} and {:,}"
            how = f"the residuals first differ {where.format(*span)}"
            found.differences.append(Difference(one.matrix, one.method, "history", how))
    common = [which for which in one.counts if which in other.counts]
    unequal = [which for which in common if one.counts[which] != other.counts[which]]
    for which in common:
        found.counts.add(which not in unequal)
    if unequal:
        ours, theirs = (_outcome(each.counts[unequal[0]]) for each in (one, other))
        how = f"{ours} in {names[0]}, but {theirs} in {names[1]}"
        if unequal[0]:
            how = f"{len(unequal)} of {len(common)} solves differ. The first ({unequal[0]}): {how}"
        found.differences.append(Difference(one.matrix, one.method, KINDS[one.kind], how))


def _twin(solves: Solves, side: Results) -> Solves | None:
    """Those of the same system, protocol and method. Earlier releases kept no checksum of a file's b."""
    twin = side.solves.get(solves.key)
    return twin if twin and len({solves.rhs_sha256, twin.rhs_sha256} - {None}) < 2 else None


def _compare_verdicts(found: Comparison, one: Results, other: Results) -> None:
    for name in (name for name in one.verdicts if name in other.verdicts):
        ours, theirs = one.verdicts[name], other.verdicts[name]
        our_word, their_word = list(zip(ours.words, theirs.words, strict=False))[-1]
        how = f"“{our_word}” in {one.name}, but “{their_word}” in {other.name}"
        is_timed, agrees = name in TIMED_VERDICTS, our_word == their_word
        if not agrees and (is_timed or ours.basis != theirs.basis):
            why = "It rests on timings" if is_timed else "The two rest on different solves or rules"
            found.excused.append(f"{ours.claim}: {how}. {why}.")
        elif not is_timed and (not agrees or our_word != "not tested"):
            found.verdicts.add(agrees)
            found.differences += [] if agrees else [Difference("", "", f"Verdict on “{ours.claim}”", how)]


def compare(one: Results, other: Results) -> Comparison:
    found = Comparison()
    for solves in one.solves.values():
        if twin := _twin(solves, other):
            _compare_solves(found, solves, twin, (one.name, other.name))
    for only, side, opposite in zip(found.only, (one, other), (other, one), strict=True):
        for solves in side.solves.values():
            shared = twin.counts if (twin := _twin(solves, opposite)) else {}
            if rest := {which: count for which, count in solves.counts.items() if which not in shared}:
                only.append(Solves(solves.kind, solves.matrix, solves.posed, rest))
    _compare_verdicts(found, one, other)
    return found


def listed(solves: list[Solves], opposite: Results) -> list[str]:
    """A line for each matrix. It says why, if the `opposite` side has a matrix of that name."""
    groups, lines = defaultdict(list), []
    for each in solves:
        groups[each.matrix, _why(each, opposite)].append(each)
    for (matrix, why), own in groups.items():
        count = sum(len(each.counts) for each in own)
        methods = {each.posed["method"] for each in own if each.method}
        names = [f"{len(methods)} methods"] if len(methods) > 3 else [each.method for each in own]
        names += [f"the {KINDS[each.kind]}" for each in own if not each.method]
        named = ", ".join(dict.fromkeys(filter(None, names)))
        lines.append(f"{matrix}: {count:,} solve{'s' * (count > 1)} of {named}{why}")
    return lines


def _why(solves: Solves, opposite: Results) -> str:
    """What tells them from their nearest counterpart."""
    wanted = solves.kind, solves.matrix, solves.posed["method"]
    for near in (e for e in opposite.solves.values() if (e.kind, e.matrix, e.posed["method"]) == wanted):
        ours, theirs = solves.posed["protocol"], near.posed["protocol"]
        if solves.posed["matrix"] != near.posed["matrix"]:
            return " (the other matrix of this name has other entries)"
        if len({solves.rhs_sha256, near.rhs_sha256} - {None}) > 1:
            return " (the other run has another right-hand side)"
        if changed := [f"{key} {ours[key]}" for key in ours if ours[key] != theirs.get(key)]:
            return f" (with {', '.join(changed)})"
    return ""
