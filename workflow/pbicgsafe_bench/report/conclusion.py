"""The sentences with which the report on the paper opens. They are computed from the verdicts."""

from typing import Any, NamedTuple

from pbicgsafe_bench.analysis.intervals import UNDECIDED
from pbicgsafe_bench.verdicts.rules import HELD, NOT_REPRODUCED, NOT_SEEN, NOT_TESTED, REPRODUCED

Claim = dict[str, Any]
CENTRAL_CLAIM = "faster_on_nodes"
IN_PART = "held in part"
_FATES = {
    REPRODUCED: "held",
    HELD: "held",
    IN_PART: IN_PART,
    NOT_REPRODUCED: "did not hold",
    NOT_SEEN: "was not seen",
    UNDECIDED: "could not be decided",
    NOT_TESTED: "could not be tested",
}
"""By finding, in the order of the sentences. Any other finding has held in part."""


class Sentence(NamedTuple):
    lead: str
    parts: list[str]


def _fate(claim: Claim) -> str:
    return _FATES.get(claim["finding"], IN_PART)


def _listed(claims: list[Claim]) -> list[str]:
    """Claims that have the same reason share it."""
    by_reason: dict[str, list[str]] = {}
    for claim in claims:
        by_reason.setdefault(claim["reason"], []).append(claim["clause"])
    return ["; ".join(clauses) + f" ({reason})" * bool(reason) for reason, clauses in by_reason.items()]


def conclusion(claims: list[Claim], emulated: str) -> list[Sentence]:
    """`emulated` is what the emulated latency shows, if anything: it stands in for timings on several nodes."""
    (central,) = (claim for claim in claims if claim["id"] == CENTRAL_CLAIM)
    words = f"that {central['clause']}, {_fate(central)}" + f": {central['reason']}" * bool(central["reason"])
    stand_in = f". {emulated.rstrip('.')}" if central["verdict"] == NOT_TESTED and emulated else ""
    sentences = [Sentence("The central claim,", [words + stand_in])]
    for fate in dict.fromkeys(_FATES.values()):
        if those := [claim for claim in claims if claim is not central and _fate(claim) == fate]:
            where = ", wherever it could be tested" * any(claim["finding"] == HELD for claim in those)
            sentences.append(Sentence(f"What {fate}{where}:", _listed(those)))
    return sentences
