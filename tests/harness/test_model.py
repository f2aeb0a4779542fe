import pytest

from pbicgsafe_bench.analysis import cost_model, sweeps
from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables import latency


def traced(iteration, product, reductions, overlapped):
    return {
        "iteration": iteration,
        "product": product,
        "reduction": 1,
        "reductions": reductions,
        "overlapped": overlapped,
    }


RECORD = {
    "matrix": {"n": 2000},
    "ranks": 2,
    "product_seconds": 102,
    "multiples": [0, 1],
    "latencies": [0, 102],
    "methods": {
        "ssbicgsafe2": {
            "costs": traced(307, 0, 1, 0),
            "overheads": traced(7, 0, 1, 0),
            "quartiles": [[300, 307, 310], [400, 409, 420]],
        },
        "p-bicgsafe": {
            "costs": traced(347, 102, 1, 1),
            "overheads": traced(7, 2, 1, 1),
            "quartiles": [[340, 347, 350], [340, 347, 350]],
        },
    },
}
(WHOLE,), (_, LADDER) = sweeps.sweeps(RECORD, sweeps.WHOLE), sweeps.ladder([RECORD], sweeps.PART)


def test_latency_is_hidden_up_to_the_time_of_a_product():
    """The record is as format version 1 first wrote it, with no windows and no polls."""
    blocking, pipelined = map(WHOLE.costs, RECORD["methods"])
    assert [blocking.iteration(latency, 1) for latency in (0, 101, 203)] == [307, 407, 509]
    assert [pipelined.iteration(latency, 1) for latency in (0, 101, 203)] == [347, 347, 447]


def test_work_shrinks_with_the_ranks_and_latency_does_not():
    def both(rows, ranks, latency):
        return [cost_model.at_scale(costs, rows, ranks, 2, latency).item() for costs in LADDER.costs.values()]

    assert both(2000, 2, 1e6) == [307, 347]  # one node, as measured
    assert both(2000, 4, 0) == [157, 177]
    # Sixteen nodes and next to no work: four steps of a reduction and two halo exchanges, one of them hidden.
    assert both(1, 32, 1e6) == pytest.approx([6e6, 5e6], rel=1e-4)


def test_without_polling_only_the_first_round_is_hidden():
    costs = cost_model.Costs(product=100, vectors=100, reduction=1, blocking=0, windows=(200,))
    assert [costs.iteration(latency, 8) for latency in (0, 160, 400)] == [301, 301, 500]
    assert [costs.iteration(latency, 8, polled=False) for latency in (0, 160, 400)] == [301, 440, 650]


def test_a_round_waits_for_a_poll_and_each_poll_costs():
    costs = cost_model.Costs(100, 100, 1, 0, (200,), poll=0.5, poll_interval=20)
    assert costs.iteration(0, 8) == 301
    assert costs.iteration(8, 8) == 301 + 8 * 0.5  # one poll for each round
    assert costs.iteration(320, 8) == 300 + 4 * 40 + 10 * 0.5  # four rounds of 50 fit


def test_an_earlier_record_gives_its_tables_with_no_intervals(tmp_path):
    matrix, settings = {"name": "A", "n": 2000, "sha256": ""}, {"methods": list(RECORD["methods"])}
    records.write(path := tmp_path / "ranks-2.json", "latency", settings, **RECORD | {"matrix": matrix})
    task = Task({}, [path], [])
    points = latency.latency(task).rows
    assert [(row["lower_quartile"], row["emulated"], row["upper_quartile"]) for row in points[:2]] == [
        (300, 307, 310),
        (400, 409, 420),
    ]
    blocking, pipelined = latency.hiding(task).rows
    assert (blocking["hidden"], pipelined["hidden"], pipelined["finding"]) == (0, 1, "undecided")
    assert pipelined["overtakes_at"] == pytest.approx(47, abs=1) and pipelined["overtakes_at_high"] is None
