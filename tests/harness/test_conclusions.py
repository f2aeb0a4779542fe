"""What the tables conclude from timings, on records whose true answers are known."""

import numpy as np
import pytest

from pbicgsafe_bench.analysis import intervals, overtaking, trust
from pbicgsafe_bench.analysis.intervals import Estimate
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables import latency, model, payoff, profiles, scaling, summary

PROTOCOL = {"rtol": 1e-8, "maxiter": 10_000, "rhs": "ones", "safeguards": False}
ABOUT = {
    "matrix": {"name": "A", "sha256": "", "n": 1000, "paper_name": None},
    "hardware": {"processor": "a processor"},
    "ranks": 2,
}
MACHINE = {"rows": 10**7, "ranks_per_node": 40, "most_ranks": 4000, "network_latency_us": 2}
QUIET, BUSY, ONCE = [True] * 5, [True, False, False], [True]


def task_with(*sources, **settings):
    task = Task(settings, ["a record"] * len(sources), [])
    task.sources = list(sources)
    return task


def shown(table, heading):
    return [table.columns[heading](row) for row in table.shown or table.rows]


def timed(seconds, calm):
    return {"seconds": [seconds * (1 + 0.001 * turn) for turn in range(len(calm))], "calm": calm}


def solved(name, calm, **methods):
    """The records of a matrix, from each method's seconds and true residual."""
    about = ABOUT | {"matrix": ABOUT["matrix"] | {"name": name}, "settings": {"protocol": PROTOCOL}}
    run = about | {"kind": "run", "status": "converged"}
    times = {method: timed(seconds, calm) for method, (seconds, _) in methods.items()}
    return [
        {"kind": "matrix", "name": name, "available": True},
        about | {"kind": "time_to_solution", "methods": times},
        *(run | {"method": m, "true_residual": true, "matvecs": 10 * s} for m, (s, true) in methods.items()),
    ]


def swept(calm, vectors=(("ssbicgsafe2", 100), ("p-bicgsafe", 120), ("p-bicgsafe-auto", 119))):
    """A product takes 100 µs. Each method has its own vector work, and all but ssBiCGSafe2 hide a product."""

    def turn(method, work, levels, is_calm):
        hides = method != "ssbicgsafe2"
        waits = [1e-6 * max(0, level - 100 * hides) for level in levels]
        plain = 1e-6 * (200 + work)
        costs = {"iteration": plain, "product": 1e-4, "reduction": 0.0, "reductions": 1, "poll": 0.0}
        costs |= {"windows": [1e-4] * hides, "poll_interval": 0.0}
        return {
            "costs": costs,
            "polled": [{"seconds": plain + w, "reducing": w, "calm": is_calm} for w in waits],
        }

    def sweep(family, levels, unit):
        delays = [unit * level for level in levels]
        work = [*vectors, ("p-bicgsafe-auto-flexible", 100)]
        turns = [
            {
                "latencies": [1e-6 * each for each in delays],
                "methods": {m: turn(m, w, delays, c) for m, w in work},
            }
            for c in calm
        ]
        return {"family": family, "rows": 500, "entries": 7, "levels": levels, "turns": turns}

    settings = {"methods": [method for method, _ in vectors], "protocol": PROTOCOL}
    sweeps = [sweep("whole", [0, 0.5, 1, 4], 100), sweep("part", [0, 10, 100, 1000], 1)]
    return ABOUT | {"kind": "latency", "rounds": 1, "settings": settings, "sweeps": sweeps}


@pytest.mark.parametrize(
    ("ratios", "between", "finding"),
    [
        ([0.9, 1.0, 1.1, 1.1, 0.96, 1.0], (3, 4), "overtakes"),  # an early lead is lost again
        ([0.9, 1.01, 0.95, 0.95, 0.99, 1.005], (1, 2), "overtakes"),
        ([0.9, 0.9, 0.9, 0.9, 0.99, 1.0], (0, 0), "overtakes"),
        ([0.9, 0.9, 1.1, 1.1, 0.99, 1.0], (3, 4), "undecided"),
        ([0.9, 0.9, 0.9, 1.0, 1.1, 1.2], (np.inf, np.inf), "never"),
    ],
)
def test_the_break_even_is_the_latency_above_which_it_is_never_slower(ratios, between, finding):
    at = overtaking.for_good(range(6), [Estimate(each, each - 0.02, each + 0.02) for each in ratios])
    assert between[0] <= at.value <= between[1] and at.low <= at.value <= at.high
    assert intervals.overtaking(at) == finding


def test_the_best_ratio_is_one_that_is_surely_a_gain():
    assert overtaking.best([Estimate(0.8, 0.5, 1.3), Estimate(0.9, 0.88, 0.92)]) == 1


def test_the_sentence_on_latency_gives_the_crossing_and_the_best_ratio():
    table = payoff.break_even(task_with(swept(QUIET)))
    assert table.rows[0]["emulated"] == pytest.approx(20e-6, abs=5e-6) and not table.warning
    words = table.notes["sentence"]
    assert "emulated" in words and "28 µs or more" in words and "0.80 times" in words
    assert len(words.split()) < 45
    slow = swept(QUIET, [("ssbicgsafe2", 100), ("p-bicgsafe", 300)])
    assert "still slower" in latency.central_claim(task_with(slow))


@pytest.mark.parametrize(("calm", "why"), [(BUSY * 3, trust.BUSY), ([True] * 2, trust.FEW)])
def test_doubtful_sweeps_give_a_warning_and_no_conclusion(calm, why):
    task = task_with(swept(calm), **MACHINE)
    makers = (
        latency.latency,
        latency.hiding,
        payoff.payoff,
        payoff.break_even,
        model.model,
        model.model_ranges,
    )
    tables = {make.__name__: make(task) for make in makers}
    for table in tables.values():
        assert why in table.warning
        assert {row.get("finding") for row in table.rows} <= {None, "undecided"}
    assert "no conclusion" in tables["break_even"].notes["sentence"]
    assert "model is within" not in tables["payoff"].caption
    assert set(shown(tables["hiding"], "Model's worst error, %")) == {"no conclusion"}
    assert set(shown(tables["model_ranges"], "Fastest")) == {"no conclusion"}
    assert all(cell.endswith("[0.00, ∞]") for cell in shown(tables["payoff"], "Relative time"))


def test_the_fastest_of_all_methods_is_the_lowest_curve_of_the_model():
    task = task_with(swept(QUIET), **MACHINE | {"network_latency_us": 20})
    points = model.model(task).rows
    ranges = [row for row in model.model_ranges(task).rows if row["among"] == "all methods"]
    assert [row["method"] for row in (ranges[0], ranges[-1])] == ["ssbicgsafe2", "undecided"]
    assert ranges[-1]["leaders"] == "p-BiCGSafe and p-BiCGSafe-auto (this project)"
    for each in (each for each in ranges if each["method"] != "undecided"):
        there = [row for row in points if row["ranks"] == each["first_ranks"]]
        assert min(there, key=lambda row: row["modelled"])["method"] == each["method"]


@pytest.mark.parametrize(
    ("calm", "finding"), [(QUIET, "faster"), (BUSY * 3, "undecided"), (ONCE, "undecided")]
)
def test_scaling_on_a_busy_machine_finds_nothing(calm, finding):
    outcome = {"status": "converged", "iterations": 9, "true_residual": 1e-9, "wait_seconds": None}
    methods = {"p-bicgsafe": outcome | timed(1, calm), "ssbicgsafe2": outcome | timed(2, calm)}
    record = ABOUT | {
        "kind": "scaling",
        "methods": methods,
        "hosts": ["a", "b"],
        "machines": 2,
        "written": "",
    }
    record |= {
        "async_progress": False,
        "settings": {"protocol": PROTOCOL, "unit": "nodes", "study": "strong"},
    }
    table = scaling.scaling(task_with(record, others=[], skipped=[], cores=2))
    assert table.rows[0]["finding"] == table.rows[0]["iteration_finding"] == finding
    assert bool(table.warning) == (finding == "undecided")


@pytest.mark.parametrize("calm", [BUSY, ONCE])
def test_doubtful_times_rank_no_solver(calm):
    task = task_with(*solved("A", calm, gmres=(1, 1e-9), bcgs=(106, 1e-9)), methods=["gmres", "bcgs"])
    table, costs = summary.summary(task), profiles.profiles(task)
    assert shown(table, "Fastest") == ["no conclusion"] and "level" not in table.rows[0]
    assert table.warning == costs.warning != "" and "no conclusion" in table.notes["sentence"]
    assert [row["seconds_ratio"] for row in costs.rows] == [None, None]


def test_times_too_scattered_to_tell_a_large_ratio_from_one_are_in_doubt():
    best, scattered = timed(1, [True] * 3), {"seconds": [3, 8, 4], "calm": [True] * 3}
    assert trust.doubt_against([best, scattered], best) == trust.FEW
    assert not trust.doubt_against([best, timed(4, [True] * 3)], best)


def test_the_summary_answers_in_a_sentence_and_gives_its_allowance():
    sources = [
        *solved("A", QUIET, gmres=(1, 3.2e-8), bcgs=(2, 1e-9)),
        *solved("B", ONCE, gmres=(1, 1e-9), bcgs=(2, 2e-7)),
        *solved("C", QUIET, gmres=(1, 1.0), bcgs=(2, 1.0)),
    ]
    table = summary.summary(task_with(*sources, methods=["gmres", "bcgs"]))
    assert shown(table, "Solved by") == ["all", "PETSc gmres", "none"]
    assert "at most 10 times the tolerance" in table.caption
    assert "times to solve B," in table.caption and not table.warning
    assert table.notes["sentence"] == (
        "PETSc gmres solved 2 of the 3 matrices, more than any other method; no method solved C. PETSc gmres needed "
        "the fewest matrix-vector products on 2 of the 3, and PETSc gmres clearly took the least time on 1 of the 3."
    )
