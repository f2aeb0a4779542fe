"""Timing methods in alternation, a few iterations at a time, so that all meet the machine in the same state."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from statistics import median
from time import perf_counter, thread_time
from typing import Any, TypeVar

import numpy as np

from pbicgsafe.instruments import DelayedReduction, Trace, windows
from pbicgsafe_bench.experiments import solvers
from pbicgsafe_bench.experiments.problem import Problem
from pbicgsafe_bench.experiments.solvers import ours, preconditioners
from pbicgsafe_bench.experiments.solvers.failures import explained
from pbicgsafe_bench.experiments.solvers.trial import Trial
from pbicgsafe_bench.jobs.task import progress
from pbicgsafe_bench.terms.methods import OWN, described

SHORT, LONG = 4, 12
"""Iterations in a burst. The first holds the method's set-up and brings its data into the caches, and is not timed."""
FEW_ROWS, MANY_NONZEROS = 400, 150_000
"""Between these a burst is long: the solve does not end in it, and it takes less time than the Python around it."""
FEWEST_TURNS, TURNS_TO_BELIEVE = 5, 8
"""However long they take; and before an interval is believed to be tight."""
CALM = 0.95
"""A timing was disturbed if any rank had its core for less than this share of it."""
Burst = dict[str, Any]
Returned = TypeVar("Returned")


def watched(comm: Any, call: Callable[[], Returned]) -> tuple[Returned, bool]:
    """What it returns, and whether this rank was calm."""
    comm.Barrier()
    began, used = perf_counter(), thread_time()
    returned = call()
    return returned, thread_time() - used >= CALM * (perf_counter() - began)


def take_turns(comm: Any, turn: Callable[[], bool], iterations: int, seconds: float) -> None:
    """Until a turn says that the intervals are tight, or either budget is spent.

    The first may wait for the compiler, and is not charged.
    """
    turn()
    began = perf_counter()
    for done in range(2, max(2, -(-iterations // (SHORT - 1))) + 1):
        progress(f"turn {done}")
        is_tight, each = turn(), (perf_counter() - began) / (done - 1)
        is_spent = done * each > seconds and done >= FEWEST_TURNS
        if comm.bcast((is_tight and done >= TURNS_TO_BELIEVE) or is_spent):
            return


class Runner:
    """One method's kept solver. With `rounds`, its reductions can be delayed."""

    def __init__(self, comm: Any, trial: Trial, rounds: int) -> None:
        self.comm, self.b, self.trace, sizes = comm, trial.problem.b, Trace(), trial.problem.subject
        is_long = trial.M is None and sizes["n"] >= FEW_ROWS and sizes["nnz"] <= MANY_NONZEROS * comm.size
        self.iterations = LONG if is_long else SHORT
        self.reduction: Any = DelayedReduction(comm, rounds) if rounds else None
        hooks = {"make_space": self.trace.make_space, "reduction": self.reduction}
        protocol = trial.protocol | {"rtol": 0.0, "maxiter": self.iterations}
        self.solver = ours.kept(replace(trial, protocol=protocol, hooks=hooks))

    def burst(self, latency: float = 0.0, polled: bool = True, endless: bool = False) -> Burst | None:
        """Medians over its iterations, on the rank that waited least. None if the solve ended early."""
        if reduction := self.reduction:
            reduction.latency, reduction.polled, reduction.endless = latency, polled, endless
            reduction.polls = 0
        self.trace.clear()
        result, calm = watched(self.comm, lambda: self.solver.solve(self.b))
        if result.restarts or len(iterations := self.trace.iterations) != self.iterations - 1:
            return None
        polls = reduction.polls / max(1, sum(map(bool, windows(self.trace.events)))) if endless else 0
        ranks = self.comm.allgather(self._summary(iterations) | {"calm": calm, "polls": polls})
        return min(ranks, key=lambda each: each["reducing"]) | {"calm": all(each["calm"] for each in ranks)}

    def _summary(self, iterations: list[tuple[list[Any], float]]) -> Burst:
        def seconds(events: Sequence[Any], *kinds: str) -> float:
            return sum(event.ended - event.began for event in events if not kinds or event.kind in kinds)

        reductions = [windows(events) for events, _ in iterations]
        hiding = [[seconds(window) for window in each if window] for each in reductions]
        products = [seconds([each]) for events, _ in iterations for each in events if each.kind == "product"]
        return {
            "seconds": median(each for _, each in iterations),
            "reducing": median(seconds(events, "start", "wait") for events, _ in iterations),
            "reductions": min(map(len, reductions)),
            "windows": [median(each) for each in zip(*hiding, strict=False)],
            "product": median(products or [0.0]),
        }


def shared(problem: Problem, protocol: dict[str, Any]) -> Trial:
    """What the library's methods have in common: the problem, and the protocol's preconditioner, built once."""
    with explained(trial := solvers.trial_for(problem, OWN, protocol)), preconditioners.built(trial) as ready:
        return ready


@contextlib.contextmanager
def runners(comm: Any, trial: Trial, methods: Sequence[str], rounds: int = 0) -> Iterator[dict[str, Runner]]:
    """Those that can run a burst, warmed up. They last for one turn: where their data lies sways a time too."""
    trials = {method: replace(trial, solver=described(method)) for method in methods}
    made = {method: Runner(comm, each, rounds) for method, each in trials.items()}
    yield {method: runner for method, runner in made.items() if runner.burst()}
    for runner in made.values():
        runner.solver.close()


def shuffled(items: Sequence[Returned], order: np.random.Generator) -> list[Returned]:
    """All ranks seed `order` alike."""
    return [items[place] for place in order.permutation(len(items))]
