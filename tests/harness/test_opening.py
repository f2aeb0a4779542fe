"""The conclusion that opens the report, and the outline that follows it."""

from pbicgsafe_bench.report import outline
from pbicgsafe_bench.report.conclusion import CENTRAL_CLAIM, conclusion
from pbicgsafe_bench.verdicts.rules import FINDINGS

EMULATED = "Under emulated latency it is faster."


def claim(name, finding, reason=""):
    verdict = FINDINGS[finding][0]
    return {"id": name, "clause": f"<{name}>", "finding": finding, "verdict": verdict, "reason": reason}


def said(*claims):
    return [f"{lead} {'; '.join(parts)}." for lead, parts in conclusion(list(claims), EMULATED)]


def test_the_central_claim_comes_first_with_what_stands_in_for_it():
    assert said(
        claim("a", "not reproduced", "it is scaled"),
        claim("b", "reproduced"),
        claim("c", "not tested", "it needs x"),
        claim("d", "depends on M", "M is unstated"),
        claim("e", "not tested", "it needs x"),
        claim(CENTRAL_CLAIM, "not tested", "it needs a cluster"),
    ) == [
        f"The central claim, that <{CENTRAL_CLAIM}>, could not be tested: it needs a cluster. {EMULATED}",
        "What held: <b>.",
        "What held in part: <d> (M is unstated).",
        "What did not hold: <a> (it is scaled).",
        "What could not be tested: <c>; <e> (it needs x).",
    ]


def test_nothing_stands_in_for_a_claim_that_was_tested():
    assert said(claim(CENTRAL_CLAIM, "not reproduced")) == [
        f"The central claim, that <{CENTRAL_CLAIM}>, did not hold."
    ]


def test_every_finding_is_said_once_and_only_a_whole_success_is_said_to_have_held():
    for finding in FINDINGS:
        _, sentence = said(claim(CENTRAL_CLAIM, "reproduced"), claim("a", finding))
        assert sentence.count("<a>") == 1 and sentence.startswith("What held:") == (finding == "reproduced")
        assert ("did not hold" in sentence) == (finding == "not reproduced")


def test_the_first_part_has_the_papers_numbers_in_its_order():
    numbers = "Figure 3.1, Table 3.1, Table 5.1, Figure 5.1, Table 5.2, Figure 5.2, Figure 5.3"
    assert ", ".join(section.source for section in outline.THE_PAPER) == numbers
