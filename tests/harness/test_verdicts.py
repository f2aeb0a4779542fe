"""The rules, on made-up results that lead to each verdict."""

import numpy as np
import pandas as pd
import pytest

from pbicgsafe_bench.analysis.intervals import Estimate
from pbicgsafe_bench.project import published
from pbicgsafe_bench.terms.methods import PAPER_FOUR
from pbicgsafe_bench.verdicts import claims
from pbicgsafe_bench.verdicts.cells import judge
from pbicgsafe_bench.verdicts.evidence import Ensemble
from pbicgsafe_bench.verdicts.rules import HELD, IN_PART, MIXED, NOT_REPRODUCED, NOT_TESTED, REPRODUCED

TWELVE = list(published()["matrices"])
FAILS, FAST, SLOW = [], [100, 101, 102], [300, 301, 302]


def results(cells=(), histories=(), runs=3, m=100, paper_protocol=True, **tables):
    columns = ["paper_name", "method", "counts", "runs", "replace_every", "paper_protocol", "status"]
    rows = [
        (name, method, " ".join(map(str, counts)) or np.nan, runs, m, paper_protocol, "measured")
        for name, method, counts in cells
    ]
    return claims.Results({"ensembles": pd.DataFrame(rows, columns=columns), **tables}, list(histories))


@pytest.mark.parametrize(
    ("count", "runs", "counts", "verdict"),
    [
        (100, 3, [90, 130, 140], REPRODUCED),
        (100, 3, [110, 112, 114], REPRODUCED),
        (100, 3, [125, 128, 160], IN_PART),
        (100, 5, [100], IN_PART),
        (100, 3, [140, 150, 160], NOT_REPRODUCED),
        (100, 3, [], NOT_REPRODUCED),
        (None, 3, [], REPRODUCED),
        (None, 3, [500], IN_PART),
        (None, 3, SLOW, NOT_REPRODUCED),
        (100, 1, [100], IN_PART),
        (100, 1, [], NOT_TESTED),
    ],
)
def test_cell(count, runs, counts, verdict):
    assert judge(count, Ensemble(runs, counts)) == verdict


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
        (claims.replacement_rescues, [("utm5940", "p-bicgsafe-rr", FAST)], HELD),
        (
            claims.always_converges,
            [("epb3", "ssbicgsafe2", FAST), ("xenon2", "ssbicgsafe2", [9])],
            NOT_REPRODUCED,
        ),
        (claims.replacement_rescues, [("utm5940", "p-bicgsafe-rr", [9])], NOT_REPRODUCED),
        (claims.replacement_rescues, [("sherman3", "p-bicgsafe-rr", FAILS)], NOT_TESTED),  # m is not 96
    ],
)
def test_claim_about_iterations(claim, cells, verdict):
    assert claim(results(cells))[0] == verdict
    assert claim(results(cells, paper_protocol=False))[0] == NOT_TESTED


@pytest.mark.parametrize(("apart_from", "verdict"), [(25, HELD), (24, NOT_REPRODUCED)])
def test_early_agreement(apart_from, verdict):
    residuals = 0.9 ** np.arange(40)
    drifted = np.where(np.arange(40) < apart_from, residuals, 1.06 * residuals)
    data = pd.DataFrame(
        {"method": ["ssbicgsafe2"] * 40 + ["p-bicgsafe"] * 40, "residual": [*residuals, *drifted]}
    )
    assert (
        claims.early_agreement(results(histories=[(data, {"matrix": "epb3", "paper_protocol": True})]))[0]
        == verdict
    )


@pytest.mark.parametrize(("bumps", "verdict"), [((1, 2, 5, 9), HELD), ((1, 6, 5, 9), NOT_REPRODUCED)])
def test_smoothness_is_the_mean_rise(bumps, verdict):
    curves = [0.9 ** np.arange(40) * np.where(np.arange(40) % 2, bump, 1) for bump in bumps]
    data = pd.DataFrame({"method": np.repeat(PAPER_FOUR, 40), "residual": np.concatenate(curves)})
    found, evidence = claims.smoother(results(histories=[(data, {"matrix": "epb3", "paper_protocol": True})]))
    assert found == verdict and "epb3: 0.000 and" in evidence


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
    found, evidence = claims.faster_on_nodes(results(scaling=pd.DataFrame(rows)))
    assert found == verdict
    if not changes:
        assert (
            "0.83 [0.80, 0.90] on 3 nodes (faster; 0.70 [0.60, 0.80] per iteration; with nothing to"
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
