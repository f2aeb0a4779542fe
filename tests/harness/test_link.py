"""The link benchmark's theory and its table."""

from collections import defaultdict

import pytest

from pbicgsafe_bench.benchmarks import link_table
from pbicgsafe_bench.benchmarks.link_theory import latencies_paid

# On 2, 4 and 8 ranks: with no work in a product, and with work that outlasts the rounds.
COUNTED = {
    "ssbicgsafe2": ([3, 4, 5], [3, 4, 5]),
    "p-bicgsafe": ([2, 3, 4], [2, 2, 2]),
    "p-bicgsafe-auto": ([2, 3, 4], [2, 2, 2]),
    "bicgstab": ([5, 8, 11], [5, 8, 11]),
    "p-bicgstab": ([2, 4, 6], [2, 2, 2]),
    "pipebcgs": ([2, 4, 6], [2, 2, 4]),
    "ibcgs": ([4, 6, 8], [4, 6, 8]),
}


@pytest.mark.parametrize("method", COUNTED)
def test_the_theory_counts_halos_and_exposed_rounds(method):
    paid = tuple([latencies_paid(method, ranks, work) for ranks in (2, 4, 8)] for work in (0, 10))
    assert paid == COUNTED[method]


def test_work_hides_more_than_one_round_only_if_the_reduction_is_polled():
    works = (0.5, 1, 3, 9)
    assert [latencies_paid("p-bicgstab", 256, work) for work in works] == [15, 14, 10, 2]
    assert [latencies_paid("pipebcgs", 256, work) for work in works] == [15, 14, 14, 14]


def run(ranks, bare, working):
    """A link that adds 10 ms to a message, and a method that pays these latencies in its repeats."""

    def pairs(paid, undelayed):
        return {"p-bicgsafe": [[undelayed, undelayed + 0.01 * each] for each in paid]}

    return {
        "ranks": ranks,
        "one_way_seconds": [0.001, 0.011],
        "bare_seconds": {"halo": [0.001, 0.012], "allreduce": [0.002, 0.032], "iallreduce": [0.0, 0.04]},
        "seconds_per_iteration": [pairs(bare, 0.003), pairs(working, 0.05)],
    }


def test_the_table_has_the_mean_of_what_the_delay_adds_beside_the_theory():
    runs = {2: run(2, [2.0, 2.0, 2.3], [2.2] * 3), 8: run(8, [4.3] * 3, [3.6, 3.4, 3.5])}
    runs[16] = defaultdict(lambda: "failed: killed")
    _, caption, header, body = link_table.table({"methods": ["p-bicgsafe"], "work_ms": [0, 5]}, runs)
    assert header == ["Work in a product", "Method", "2 ranks", "8 ranks", "16 ranks"]
    assert body == [
        ["none", "p-BiCGSafe", "2.10 (2)", "4.30 (4)", "failed: killed"],
        ["5 ms, emulated", "p-BiCGSafe", "2.20 (2)", "3.50 (3.5)", "failed: killed"],
    ]
    # The mean of 2.0, 2.0 and 2.3 has a standard error of 0.1, and Student's factor is 9.92.
    for fact in ("further than 0.99", "L is 10.0, 10.0 ms", "exchange pays 1.10, 1.10", "an Allreduce 3.00"):
        assert fact in caption
