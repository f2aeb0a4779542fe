"""The rules, on made-up results that lead to each verdict."""

import numpy as np
import pandas as pd
import pytest

from pbicgsafe_bench.analysis import shares
from pbicgsafe_bench.analysis.intervals import Estimate
from pbicgsafe_bench.project import published
from pbicgsafe_bench.verdicts import chances, claims, curves, external, rules
from pbicgsafe_bench.verdicts.cells import judge
from pbicgsafe_bench.verdicts.evidence import Ensemble
from pbicgsafe_bench.verdicts.rules import (
    DEPENDS_ON_M,
    HELD,
    IN_PART,
    MIXED,
    NOT_REPRODUCED,
    NOT_SEEN,
    NOT_TESTED,
    PLAUSIBLE,
    REPRODUCED,
)

TWELVE = list(published()["matrices"])
FAILS, FAST, SLOW = [], list(range(100, 120)), list(range(300, 320))


def results(cells=(), runs=20, paper_protocol=True, fits=(), **tables):
    columns = ["matrix", "paper_name", "method", "counts", "runs", "paper_protocol", "status"]
    rows = [
        (name, name, method, " ".join(map(str, counts[:runs])) or np.nan, runs, paper_protocol, "measured")
        for name, method, counts in cells
    ]
    study = pd.DataFrame(list(fits), columns=["matrix", "scaling", "rtol"]).assign(would_fit=True)
    return claims.Results(
        {"ensembles": pd.DataFrame(rows, columns=columns), "protocol_study": study, **tables}
    )


@pytest.mark.parametrize(
    ("count", "runs", "counts", "verdict"),
    [
        (100, 3, [90, 130, 140], REPRODUCED),
        (100, 3, [110, 112, 114], REPRODUCED),
        (100, 3, [125, 128, 160], IN_PART),
        (100, 5, [100], IN_PART),
        (100, 3, [140, 150, 160], NOT_REPRODUCED),
        (100, 3, [140, 180, 250], NOT_TESTED),
        (100, 19, [], NOT_TESTED),
        (100, 20, [], NOT_REPRODUCED),
        (None, 3, [], REPRODUCED),
        (None, 3, [500], IN_PART),
        (None, 3, SLOW[:3], NOT_TESTED),
        (None, 20, SLOW, NOT_REPRODUCED),
        (100, 1, [100], IN_PART),
        (100, 1, [], NOT_TESTED),
    ],
)
def test_cell(count, runs, counts, verdict):
    assert judge(count, Ensemble(runs, counts)) == verdict


@pytest.mark.parametrize("runs", [3, 20])
@pytest.mark.parametrize("rate", [1, 0.5, 0.1])
def test_a_run_of_our_own_is_seldom_called_unlikely(runs, rate):
    """If every run converges the chance is an exact p-value, so it must not err on the lenient side either."""
    random, unlikely = np.random.default_rng(0), []
    for _ in range(1000):
        paper, *ours = (
            int(random.lognormal(8, 0.1)) if random.random() < rate else None for _ in range(runs + 1)
        )
        unlikely.append(
            chances.of_a_cell(paper, Ensemble(runs, list(filter(None, ours))))[0] < rules.UNLIKELY
        )
    assert 0.03 * (rate == 1) <= np.mean(unlikely) <= 0.07


@pytest.mark.parametrize(
    ("count", "ours", "words"),
    [
        (None, Ensemble(20, []), "nearly every run"),
        (None, Ensemble(19, FAST[:16]), "about 1 run in 5"),
        (None, Ensemble(9, FAST[:3]), "about 7 runs in 10"),
        (None, Ensemble(3, FAST[:3]), "up to 1 run in 4"),
        (None, Ensemble(20, FAST), "under 1 in 20"),
        (300, Ensemble(20, FAST), "under 1 in 1,000"),
        (100, Ensemble(3, [100] * 3), "nearly every run"),
        (100, Ensemble(3, [90, 95]), "too few runs to say"),
        (100, Ensemble(1, [100]), "too few runs to say"),
    ],
)
def test_chance_in_words(count, ours, words):
    assert chances.of_a_cell(count, ours)[1] == words


def test_statistics_of_shares():
    assert shares.share(0, 20) == pytest.approx((0, 0, 1 - 0.025 ** (1 / 20)))
    assert shares.share(20, 20, among=10) == pytest.approx((1, 0.0025 ** (1 / 20), 1))
    # For two settings, Cochran's Q is McNemar's (b - c)² / (b + c): here 4, which is two standard deviations.
    assert shares.p_of_equal_shares([range(6), range(2)]) == pytest.approx(0.0455, abs=1e-4)
    assert shares.p_of_equal_shares([[1], [1]]) == 1


def both(names, first, first_counts, second, second_counts):
    return [cell for name in names for cell in ((name, first, first_counts), (name, second, second_counts))]


@pytest.mark.parametrize(
    ("claim", "cells", "verdict"),
    [
        (claims.fewer_iterations, both(TWELVE, "ssbicgsafe2", FAST, "bicgstab", SLOW), REPRODUCED),
        (claims.fewer_iterations, both(["epb3"], "ssbicgsafe2", FAST, "bicgstab", FAILS), HELD),
        (
            claims.fewer_iterations,
            both(["epb3"], "ssbicgsafe2", FAST, "bicgstab", SLOW)
            + both(["xenon2"], "ssbicgsafe2", SLOW, "bicgstab", FAST),
            MIXED,
        ),
        (claims.fewer_iterations, both(["epb3"], "ssbicgsafe2", SLOW, "bicgstab", FAST), NOT_REPRODUCED),
        (claims.fewer_iterations, both(["epb3"], "ssbicgsafe2", FAILS, "bicgstab", FAILS), NOT_TESTED),
        (claims.always_converges, [(name, "ssbicgsafe2", FAST) for name in TWELVE], REPRODUCED),
        (claims.always_converges, [("epb3", "ssbicgsafe2", FAST)], HELD),
        (
            claims.always_converges,
            [("epb3", "ssbicgsafe2", FAST), ("xenon2", "ssbicgsafe2", FAILS)],
            NOT_REPRODUCED,
        ),
        (claims.fails_less, both(TWELVE, "p-bicgsafe", FAST, "p-bicgstab", FAILS), REPRODUCED),
        (claims.fails_less, both(["epb3"], "p-bicgsafe", FAST, "p-bicgstab", FAST), NOT_TESTED),
        (claims.fails_less, both(["tmt_unsym"], "p-bicgsafe", FAST, "p-bicgstab", FAST), NOT_REPRODUCED),
        (claims.twice_as_fast, both(["tmt_unsym"], "p-bicgsafe", FAST, "p-bicgstab", FAILS), REPRODUCED),
        (claims.twice_as_fast, both(["tmt_unsym"], "p-bicgsafe", FAILS, "p-bicgstab", FAILS), NOT_REPRODUCED),
        (claims.twice_as_fast, both(["epb3"], "p-bicgsafe", FAST, "p-bicgstab", SLOW), NOT_TESTED),
        (claims.always_converges, [("epb3", "ssbicgsafe2", FAST), ("xenon2", "ssbicgsafe2", [9])], PLAUSIBLE),
        # The paper's own table has BiCGStab ahead on bcsstk18.
        (claims.fewer_iterations, both(["bcsstk18"], "ssbicgsafe2", SLOW, "bicgstab", FAST), NOT_TESTED),
    ],
)
def test_claim_about_iterations(claim, cells, verdict):
    assert claim(results(cells))[0] == verdict
    assert claim(results(cells, paper_protocol=False))[0] == NOT_TESTED
    assert claim(results(cells, runs=3)).finding != NOT_REPRODUCED
    found = claim(results(cells))
    assert found.reason or verdict in (REPRODUCED, HELD)
    assert len(found.reason.split()) < 20


@pytest.mark.parametrize(
    ("fits", "ending"),
    [
        (
            [("xenon2", "right", 1e-6)],
            ", and its published counts fit a scaled system and a looser tolerance",
        ),
        ([("xenon2", "none", 1e-9)], ", and its published counts fit a tighter tolerance"),
        ([("xenon2", "none", 1e-8), ("xenon2", "left", 1e-8)], ""),
        ([("epb3", "right", 1e-6)], ""),
    ],
)
def test_the_one_matrix_that_fails_is_named_with_the_protocol_that_fits_it(fits, ending):
    cells = [("epb3", "ssbicgsafe2", FAST), ("xenon2", "ssbicgsafe2", FAILS)]
    assert (
        claims.always_converges(results(cells, fits=fits)).reason
        == f"every run fails on xenon2 alone{ending}"
    )


def sweep(name, successes, runs=20, stopped=0, **changes):
    """With the successes at M = 0, 1000 and so on."""
    same = {"matrix": name, "paper_name": name, "m": published()["rescued"][name], "paper_protocol": True}
    return [
        same
        | {"M": 1000 * step, "runs": runs, "successes": count, "met_stopping_rule": max(count, stopped)}
        | {"converged": " ".join(map(str, range(count))) or np.nan}
        | changes
        for step, count in enumerate(successes)
    ]


@pytest.mark.parametrize(
    ("rows", "finding"),
    [
        (sweep("utm5940", [0, 12, 20, 15]) + sweep("sherman3", [0, 10, 10, 10]), REPRODUCED),
        (sweep("utm5940", [0, 0, 20, 0]), DEPENDS_ON_M),  # its best M is not picked
        (sweep("utm5940", [0, 0, 1, 0]), PLAUSIBLE),  # nor is one lucky run an effect of M
        (sweep("utm5940", [0, 0, 9, 0]) + sweep("sherman3", [0] * 4), MIXED),
        (sweep("utm5940", [5, 0, 0, 0]), NOT_REPRODUCED),
        (sweep("utm5940", [0] * 4, runs=10), NOT_SEEN),
        (sweep("utm5940", [0] * 4, stopped=1), NOT_SEEN),
        (sweep("sherman3", [0] * 4, m=100), NOT_TESTED),
        (sweep("sherman3", [0] * 4, paper_protocol=False), NOT_TESTED),
    ],
)
def test_replacement_is_judged_on_the_whole_sweep(rows, finding):
    found = claims.replacement_rescues(results(replacement_sweep=pd.DataFrame(rows)))
    assert found.finding == finding and len(found.reason.split()) < 20


@pytest.mark.parametrize(("apart_from", "is_enough"), [(25, True), (24, False)])
def test_agreement_ends_at_the_first_gap(apart_from, is_enough):
    residuals = 0.9 ** np.arange(40)
    drifted = np.where(np.arange(40) < apart_from, residuals, 1.06 * residuals)
    assert curves.agreement(drifted, residuals) == (apart_from - 1, is_enough)


@pytest.mark.parametrize(
    ("enough", "runs", "finding"),
    [(10, 20, HELD), (2, 20, PLAUSIBLE), (0, 20, NOT_REPRODUCED), (0, 1, NOT_SEEN)],
)
def test_early_agreement(enough, runs, finding):
    table = pd.DataFrame([{"paper_name": "epb3", "runs": runs, "long_enough": enough, "median": 20}])
    assert claims.early_agreement(results(early_agreement=table)).finding == finding


@pytest.mark.parametrize(("bumps", "finding"), [((1, 2, 5, 9), HELD), ((1, 6, 5, 9), NOT_SEEN)])
def test_smoothness_is_the_mean_rise_and_one_run_does_not_refute_it(bumps, finding):
    row = curves.roughness([0.9 ** np.arange(41) * np.where(np.arange(41) % 2, bump, 1) for bump in bumps])
    assert (row["p-bicgsafe"], row["p-bicgstab"]) == pytest.approx((0, np.log10(0.9 * 9) / 2))
    found = claims.smoother(results(smoothness=pd.DataFrame([row | {"matrix": "epb3"}])))
    assert found.finding == finding and "one run" in found.evidence


@pytest.mark.parametrize(
    ("count", "counts", "agrees"),
    [(100, FAST, True), (100, SLOW, False), (100, FAILS, False), (None, FAST[:9], True), (None, FAST, False)],
)
def test_agreement_with_another_library(count, counts, agrees):
    assert external.beside(count, Ensemble(20, counts))["agrees"] == agrees


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({}, REPRODUCED),
        ({"finding": "slower"}, NOT_REPRODUCED),
        ({"finding": "undecided"}, "undecided"),
        ({"out_of_date": "the code has changed"}, NOT_TESTED),
        ({"machines": 1}, NOT_TESTED),
        ({"nodes": 1, "machines": 1}, NOT_TESTED),
        ({"paper_name": "epb3"}, NOT_TESTED),
        ({"paper_protocol": True}, REPRODUCED),
        ({"paper_protocol": False}, NOT_TESTED),
    ],
)
def test_only_separate_machines_speak_for_the_scaling_claim(changes, verdict):
    rows = [
        {
            "paper_name": "poisson3Db",
            "status": "converged",
            "nodes": nodes,
            "machines": nodes,
            "method": method,
            "over": "ssbicgsafe2",
            "finding": "faster",
            **Estimate(0.83, 0.8, 0.9).fields("ratio"),
            **Estimate(0.7, 0.6, 0.8).fields("iteration_ratio"),
            "progress": "none" if nodes == 3 or method == "ssbicgsafe2" else "polled",
        }
        | changes
        for nodes in range(1, 6)
        for method in ("p-bicgsafe", "ssbicgsafe2")
    ]
    found, evidence, _ = claims.faster_on_nodes(results(scaling=pd.DataFrame(rows)))
    assert found == verdict
    if not changes:
        assert (
            "0.83 [0.80, 0.90] on 3 nodes (faster; 0.70 [0.60, 0.80] per iteration; nothing advanced"
            in evidence
        )


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({}, REPRODUCED),
        ({"condition_source": "published"}, HELD),
        ({"condition": 11}, NOT_REPRODUCED),
        ({"nnz": 4}, NOT_REPRODUCED),
    ],
)
def test_a_published_condition_number_is_no_evidence_for_itself(changes, verdict):
    facts = {"n": 2, "nnz": 3, "symmetric": False, "condition": 10}
    row = facts | {f"paper_{key}": value for key, value in facts.items()} | {"condition_source": "measured"}
    table = pd.DataFrame([row | {"paper_name": name, "status": "available"} | changes for name in TWELVE])
    assert claims.matrix_table(results(matrices=table))[0] == verdict


def test_one_run_refutes_a_count_only_if_it_is_far_off():
    assert judge(100, Ensemble(1, [400])) == judge(100, Ensemble(1, [], at_limit=1)) == "not reproduced"
    assert judge(100, Ensemble(1, [250])) == judge(5000, Ensemble(1, [], at_limit=1)) == "not tested"
    assert judge(100, Ensemble(1, [])) == "not tested"  # a breakdown may be bad luck
