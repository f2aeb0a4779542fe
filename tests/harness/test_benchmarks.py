"""The benchmarks' rounds, their tasks and their tables."""

import itertools
import json
import os
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from pbicgsafe_bench.benchmarks import common, large_systems, rounds, speed_cases, speed_tables
from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.project import ROOT
from pbicgsafe_bench.stack.launching import ONE_THREAD

TOY = """
import os, signal, sys, types

def measure(comm, case):
    from pbicgsafe_bench.benchmarks.common import as_cell
    if case["name"] == "bad":
        raise ValueError("no such system")
    crash = lambda: os.kill(os.getpid(), signal.SIGSEGV)
    return {"a": as_cell("a", os.getpid), "b": as_cell("b", crash if case["name"] == "crash" else os.getpid)}

sys.modules["pbicgsafe_bench.benchmarks.toy"] = types.SimpleNamespace(measure=measure)
"""
LARGE_PARTS = """
import json, sys
from mpi4py import MPI
from pbicgsafe_bench.benchmarks import large, peers, rounds

rounds.SPARE_SECONDS, orders = 0, json.loads(sys.argv[1])
found = [getattr(large, name)(MPI.COMM_WORLD if ranks else None, case) for name, ranks, case in orders]
direct = peers.factors
peers.factors = lambda ordering, A: direct(ordering, A.T if ordering == "splu, MMD" else A)
found.append(large.sources_and_adjoints(None, orders[-1][-1]))
print(json.dumps(found))
"""


@pytest.fixture(autouse=True)
def offline_and_elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PBICGSAFE_OFFLINE", "1")
    monkeypatch.delenv("PBICGSAFE_MATRIX_PATH", raising=False)


def samples(*values, disturbed=()):
    return {"values": [*values, *disturbed], "calm": [True] * len(values) + [False] * len(disturbed)}


def test_the_order_turns_from_round_to_round():
    order = []
    rounds.interleaved(None, {name: lambda name=name: order.append(name) for name in "abc"}, 3, None)
    assert "".join(order) == "abcbcacab"


@pytest.mark.parametrize(
    ("times", "spare_seconds", "count"), [([2], 60, 8), ([1, 3], 60, 41), ([1, 3], 0, 5), ([2], 0, 5)]
)
def test_rounds_end_when_they_are_tight_or_the_time_is_spent(monkeypatch, times, spare_seconds, count):
    monkeypatch.setattr(rounds, "SPARE_SECONDS", spare_seconds)
    timed = rounds.interleaved(None, {0: itertools.cycle(times).__next__, 1: lambda: 4}, clocked=True)
    assert [len(each["values"]) for each in timed.values()] == [count, count]


def test_a_figure_has_the_workflows_interval_and_leaves_out_disturbed_rounds():
    assert (
        rounds.shown(rounds.over(samples(1, 2, 3, disturbed=[90]), samples(2, 4, 6, 8))) == "0.50 [0.49–0.51]"
    )
    assert rounds.shown(samples(1, disturbed=[2, 3])) == "2.00 [no interval]"


def test_a_geometric_mean_trims_no_matrix_and_has_the_noise_of_the_rounds():
    cells = [samples(*[1] * 5, disturbed=[50])] * 9 + [samples(*[1024] * 8)]
    assert rounds.shown(rounds.geometric_mean(cells)) == "2.00 [1.96–2.04]"
    # The logarithms then have a standard error of ln 2 / 11 / √10, and Student's factor is 4.60.
    assert rounds.shown(rounds.geometric_mean([*cells, samples(1, 2, 4, 2, 2)])) == "2.00 [1.82–2.20]"


def test_a_crash_costs_one_cell_and_every_run_is_afresh(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(TOY)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    benchmark = common.Benchmark("toy", {})
    crash, bad, good = benchmark.measure("toy.measure", [{"name": name} for name in ("crash", "bad", "good")])
    assert isinstance(crash["a"], int) and crash["b"] == "crashed: Segmentation fault"
    assert bad["a"] == bad["b"] == "failed: ValueError: no such system"
    assert benchmark.publish([]) == 1
    again = common.Benchmark("toy", {})
    assert again.measure("toy.measure", [{"name": "good"}])[0]["a"] != good["a"] == good["b"]
    assert again.publish([]) == 0


def test_a_case_leaves_a_record_and_a_table_that_names_the_build():
    case = {"name": "tiny", "grid": [20, 20], "peclet": 0.1, "kinds": ["ksp-jacobi"]}
    batch = speed_cases.Batch("preconditioned", "solves.preconditioned", [case], 1, {"ksp-jacobi": "KSP"})
    benchmark = common.Benchmark("speed", {})
    results = benchmark.measure(batch.function, batch.cases, batch.ranks)
    assert benchmark.publish(speed_tables.laid_out([(batch, results)])) == 0
    page = Path("results/benchmarks/speed.md").read_text()
    assert page.startswith("Build: PETSc 3.") and "| Solved by both | 1 |" in page
    assert re.search(r"\| tiny \| \d+\.\d\d ", page)
    (record,) = map(records.read, Path("results/benchmarks/speed").iterdir())
    assert records.read("results/benchmarks/speed.json")["cases"] == [record]
    assert len(record["found"]["ksp-jacobi"]["values"]) >= rounds.FEWEST


def test_the_tables_have_the_manuals_headings():
    batches = [*speed_cases.matrices(["varied-108"], [1, 2])]
    batches += [batch for part in speed_cases.PARTS.values() for batch in part([1, 2])]
    found = defaultdict(lambda: samples(1.0, 1.1))
    tables = speed_tables.laid_out([(batch, [found] * len(batch.cases)) for batch in batches])
    page = (ROOT / "docs/performance.md").read_text().partition("## Method")[0]
    headers = [
        [cell.strip() for cell in line.split("|")] for line in re.findall(r"^\|(.*)\|\n\|:", page, re.M)
    ]
    assert len(headers) >= 5
    for header in headers:
        assert header in [ours[: len(header)] for _, _, ours, _ in tables]


def test_the_manual_has_the_tables_of_large_systems():
    batches = [*speed_cases.large([1, 2]), *speed_cases.columns([1])]
    found = defaultdict(lambda: samples(1.0, 1.1))
    page = (ROOT / "docs/large-systems.md").read_text()
    for _, _, header, body in speed_tables.laid_out([(each, [found] * len(each.cases)) for each in batches]):
        assert not body or f"| {' | '.join(header)} |" in page


def dense(*system):
    return large_systems.system(*system)[0].toarray()


@pytest.mark.parametrize("system", [("transport", 12, 2, 3000), ("transport", 5, 3), ("contrast", 14)])
def test_finite_volumes_conserve_and_keep_a_maximum_principle(system):
    A, side = dense(*system), system[1]
    wall = len(A) // side
    assert (A - np.diag(A.diagonal())).max() == 0 and not np.allclose(A, A.T)
    for sums in (A.sum(axis=0), A.sum(axis=1)):  # the rows' sums vanish only if the flow has no divergence
        assert abs(sums[wall:-wall]).max() < 1e-10 and sums[:wall].min() > 1e-3 < sums[-wall:].min()


@pytest.mark.parametrize("system", [("triangles", 400), ("tetrahedra", 400)])
@threadpool_limits.wrap(1)
def test_the_meshes_are_numbered_badly(system):
    rows, columns = (A := dense(*system)).nonzero()
    assert abs(rows - columns).mean() > len(A) / 4
    assert np.linalg.eigvalsh(A + A.T).min() > 0


@threadpool_limits.wrap(1)
def test_the_hard_systems_are_regular_and_hard_in_their_own_ways():
    systems = ("four_fields", 8), ("oseen", 8), ("bordered", 10), ("helmholtz", 24)
    fields, oseen, bordered, helmholtz = matrices = [dense(*each) for each in systems]
    assert max(map(np.linalg.cond, matrices)) < 1e6
    assert (fields.diagonal() < abs(fields).max(axis=1)).all()
    assert not oseen[-63:, -63:].any() and oseen.diagonal()[:-63].all()
    assert bordered[-1, :-1].all() and bordered[:-1, -1].all() and np.linalg.cond(bordered[:-1, :-1]) > 1e12
    assert np.linalg.eigvalsh(helmholtz)[0] < 0 < np.linalg.eigvalsh(helmholtz)[-1]


def test_large_systems_and_columns_are_timed_beside_a_peer_that_solves_them():
    batches = [*speed_cases.large([1, 2], ["plane-1M"]), next(speed_cases.columns([1]))]
    for batch in batches:
        batch.cases[:] = [batch.cases[0] | {"system": ["transport", 30], "smaller": ["transport", 10]}]
    batches[-1].cases[0]["sources"] = 3
    orders = json.dumps(
        [(batch.function.partition(".")[2], batch.ranks, batch.cases[0]) for batch in batches]
    )
    *results, spoilt = json.loads(
        subprocess.check_output([sys.executable, "-c", LARGE_PARTS, orders], env=os.environ | ONE_THREAD)
    )
    tables = speed_tables.laid_out([(batch, [found]) for batch, found in zip(batches, results, strict=True)])
    (system, solved, mean, worst), plane, (columns,) = (body for *_, body in tables if body)
    assert system[:2] == ["generated plane-1M", "900"] and solved[-1] == "1 of 1"
    assert len(screened := results[0]["screening"]) == 5 and system[-2] in screened
    assert len(plane) == 4 and columns[-2].startswith("splu")
    assert all(re.match(r"\d+\.\d\d \[", row[-1]) for row in (system, mean, worst, *plane, columns))
    assert spoilt["seconds"]["splu, MMD"] == "not solved" and spoilt["peer"] == "splu, COLAMD"


def test_a_system_that_we_fail_is_counted_and_has_no_ratio():
    (batch,) = speed_cases.large([1], ["contrast", "triangles", "bordered", "helmholtz"])
    ends = [("not solved", "not solved"), (samples(1, 1), "ours only")]
    ends += [(samples(1, 1), samples(ratio, ratio)) for ratio in (8, 0.5)]
    results = [defaultdict(lambda: "words", ours=ours, ratio=ratio) for ours, ratio in ends]
    (body,) = (body for *_, body in speed_tables.laid_out([(batch, results)]) if body)
    assert [row[-1] for row in body[4:]] == ["3 of 4", "2.00 [1.96–2.04]", "8.00 [7.84–8.16]"]
