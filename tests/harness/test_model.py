import pytest

from pbicgsafe_bench import cost_model
from pbicgsafe_bench.tables.latency import crossing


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
    "methods": {
        "ssbicgsafe2": {"costs": traced(307, 0, 1, 0), "overheads": traced(7, 0, 1, 0)},
        "p-bicgsafe": {"costs": traced(347, 102, 1, 1), "overheads": traced(7, 2, 1, 1)},
    },
}


def test_latency_is_hidden_up_to_the_time_of_a_product():
    """The record is as format version 1 first wrote it, with no windows and no polls."""
    blocking, pipelined = (cost_model.measured(RECORD, method) for method in RECORD["methods"])
    assert [blocking.iteration(latency, 1) for latency in (0, 101, 203)] == [307, 407, 509]
    assert [pipelined.iteration(latency, 1) for latency in (0, 101, 203)] == [347, 347, 447]


def test_work_shrinks_with_the_ranks_and_latency_does_not():
    def both(rows, ranks, latency):
        return [cost_model.at_scale(RECORD, method, rows, ranks, 2, latency) for method in RECORD["methods"]]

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


def test_crossing():
    assert crossing([0, 10, 20], [-3, -1, 3]) == 12.5
    assert crossing([0, 10], [1, 2]) == 0
    assert crossing([0, 10], [-2, -1]) is None
