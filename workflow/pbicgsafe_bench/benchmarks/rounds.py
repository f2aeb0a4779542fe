"""Timing calls in interleaved rounds, and what the rounds show. The estimator is that of `analysis.intervals`."""

import gc
import itertools
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from pbicgsafe_bench.analysis import intervals

Samples = dict[str, list[Any]]
"""The `values` of a time or of a ratio, one from each round, and whether each was `calm`: free of other load."""
Timed = dict[Any, Samples]
Cell = Samples | str
"""Words say why there is no figure."""
FEWEST, TO_BELIEVE, MOST = 5, 8, 41
"""Rounds: however long they take; before an interval is believed to be tight; however quick they are."""
SPARE_SECONDS = 1.0
"""Beyond the fewest, rounds go on until they have taken this long together."""


def _combined(operation: Any, one: Samples, other: Samples | float) -> Samples:
    both: Any = other if isinstance(other, dict) else {"values": other, "calm": True}
    values, calm = operation(one["values"], both["values"]), np.logical_and(one["calm"], both["calm"])
    return {"values": values.tolist(), "calm": calm.tolist()}


over, less = partial(_combined, np.divide), partial(_combined, np.subtract)


def estimate(samples: Samples) -> intervals.Estimate:
    return intervals.ratio(samples["values"], 1, np.array(samples["calm"], bool))


def shown(cell: Cell, form: str = ".2f") -> str:
    if isinstance(cell, str):
        return cell
    value, low, high = estimate(cell)
    return f"{value:{form}} " + (f"[{low:{form}}–{high:{form}}]" if high < np.inf else "[no interval]")


def geometric_mean(cells: list[Samples]) -> Samples:
    """Over matrices, none of which is trimmed away. Each one's calm rounds are dealt into as many batches."""
    values = [np.array(cell["values"], float) for cell in cells]
    calm = [each[(each > 0) & cell["calm"]] for each, cell in zip(values, cells, strict=True)]
    batches = min(map(len, calm))
    if batches < 2:
        value = np.exp(np.mean([np.log(estimate(cell).value) for cell in cells]))
        return {"values": [value], "calm": [False]}
    logarithms = [[batch.mean() for batch in np.array_split(np.log(each), batches)] for each in calm]
    return {"values": np.exp(np.mean(logarithms, axis=0)).tolist(), "calm": [True] * batches}


def _once(comm: Any, call: Callable[[], Any]) -> tuple[float, Any, bool]:
    if comm is None:
        began, returned = perf_counter(), call()
        return perf_counter() - began, returned, True
    from pbicgsafe_bench.experiments import bursts, timing  # late, as they load PETSc

    (seconds, returned), calm = bursts.watched(comm, partial(timing.time_once, comm, call))
    return seconds, returned, all(comm.allgather(calm))


def over_the_last(timed: Timed) -> list[Samples]:
    *others, last = timed.values()
    return [over(each, last) for each in others] or [last]


def interleaved(
    comm: Any,
    calls: Mapping[Any, Callable[[], Any]],
    fewest: int = FEWEST,
    figures: Callable[[Timed], Iterable[Samples]] | None = over_the_last,
    clocked: bool = False,
    check: Callable[[Any, Any], None] | None = None,
) -> Timed:
    """The slowest rank's seconds for each call. The order turns, so that no call always goes first.

    The rounds end when the `figures` are tight, or after the `fewest` calm ones once the time is spent. Without
    `figures` there are exactly that many. A call that is `clocked` returns its own time. With no `comm`, all rounds
    count as calm: a call that waits for its threads, or for another process, cannot be told from a disturbed one.
    `check` is given the name of each call and what it returned, off the clock.
    """
    names, began = list(calls), perf_counter()
    timed: Timed = {name: {"values": [], "calm": []} for name in names}
    gc.collect()
    gc.freeze()  # Numba's many objects would make each collection take longer than a solve

    def is_enough(done: int) -> bool:
        if figures is None or done >= max(MOST, fewest):
            return done >= fewest
        calm = min(sum(each["calm"]) for each in timed.values())
        if calm >= TO_BELIEVE and all(estimate(each).is_tight for each in figures(timed)):
            return True
        return (calm >= fewest or done >= 2 * fewest) and perf_counter() - began > SPARE_SECONDS

    for turn in itertools.count() if names else ():
        for name in names[turn % len(names) :] + names[: turn % len(names)]:
            seconds, returned, calm = _once(comm, calls[name])
            timed[name]["values"].append(returned if clocked else seconds)
            timed[name]["calm"].append(calm)
            if check:
                check(name, returned)
        if is_enough(turn + 1) if comm is None else comm.bcast(is_enough(turn + 1)):
            break
    return timed


def ratio(comm: Any, calls: list[Any], fewest: int, formula: Any = over, warm_up: bool = False) -> Samples:
    """The `formula` takes the calls' times in their order. With `warm_up`, an untimed round comes first."""
    numbered = dict(enumerate(calls))
    if warm_up:
        interleaved(comm, numbered, 1, None)
    timed = interleaved(comm, numbered, fewest, lambda so_far: [formula(*so_far.values())])
    return formula(*timed.values())
