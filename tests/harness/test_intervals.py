import math

import numpy as np
import pytest

from pbicgsafe_bench.analysis import intervals
from pbicgsafe_bench.analysis.intervals import Estimate


@pytest.mark.parametrize("turns", [3, 8, 40])
def test_an_interval_covers_the_truth_though_the_machine_wanders_and_hiccups(turns):
    generator, covered = np.random.default_rng(0), 0
    for _ in range(400):
        speed = generator.lognormal(0, 0.5, turns)
        noise = generator.lognormal(0, 0.1, (2, turns)) * np.where(generator.random((2, turns)) < 0.03, 3, 1)
        found = intervals.ratio(0.9 * speed * noise[0], speed * noise[1])
        covered += found.low < 0.9 < found.high
    assert covered >= 392
    assert turns < 40 or found.finding == "faster"


def test_equal_times_are_undecided_however_many_there_are():
    found = intervals.ratio([1.01] * 1000, [1.0] * 1000)
    assert found.finding == "undecided" and found.is_tight


def test_disturbed_timings_decide_nothing():
    ours, theirs = [2, 2.01, 1.99, 50, 50], [1] * 5
    calm = intervals.ratio(ours, theirs, np.array([True, True, True, False, False]))
    assert calm.finding == "slower" and calm.high < 2.1
    busy = intervals.ratio(ours, theirs, np.array([True, False, False, False, False]))
    assert (busy.finding, busy.high, busy.fields("r")["r_high"]) == ("undecided", math.inf, None)


def test_crossing():
    assert intervals.crossing([0, 10, 20], [-3, -1, 3]) == 12.5
    assert intervals.crossing([0, 10], [1, 2]) == 0
    assert intervals.crossing([0, 10, 20, 30], [0.1, -1, 3, -1]) == 12.5
    assert intervals.crossing([0, 10], [-2, -1]) is None


@pytest.mark.parametrize(
    ("last", "expected", "finding"),
    [
        ((0.8, 0.7, 0.9), (5, 2.5, 7.5), "overtakes"),
        ((0.95, 0.85, 1.05), (8, 4, math.inf), "undecided"),
        ((1.2, 1.1, 1.3), (math.inf,) * 3, "never"),
    ],
)
def test_a_crossing_has_the_interval_of_its_band(last, expected, finding):
    found = intervals.break_even([0, 10], [Estimate(1.2, 1.1, 1.3), Estimate(*last)])
    assert found == pytest.approx(expected) and intervals.overtaking(found) == finding


def test_a_crossing_lies_within_its_interval():
    ratios = [Estimate(0.9, 0.85, 0.95), Estimate(1.1, 0, math.inf), Estimate(0.7, 0, math.inf)]
    assert intervals.break_even([0, 10, 20], ratios) == pytest.approx((12.5, 0, 12.5))
