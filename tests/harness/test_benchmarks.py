"""The benchmarks' rounds, their tasks and their tables."""

import itertools
import os
import re
from collections import defaultdict
from pathlib import Path

import pytest

from pbicgsafe_bench.benchmarks import common, rounds, speed_cases, speed_tables
from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.project import ROOT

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
