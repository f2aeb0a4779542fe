"""Timing methods in alternation, a few iterations at a time, so that all meet the machine in the same state."""

import contextlib
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from statistics import median, median_low
from time import perf_counter, thread_time
from typing import Any, TypeVar

import numpy as np

from pbicgsafe.instruments import DelayedReduction, Trace, windows
from pbicgsafe_bench.experiments import solvers
from pbicgsafe_bench.experiments.problem import Problem
from pbicgsafe_bench.experiments.solvers import ours, plain, preconditioners
from pbicgsafe_bench.experiments.solvers.failures import explained
from pbicgsafe_bench.experiments.solvers.timeline import Iteration, Timeline, of_a_trace
from pbicgsafe_bench.experiments.solvers.trial import Trial
from pbicgsafe_bench.jobs import notes
from pbicgsafe_bench.jobs.task import Obstacle, progress
from pbicgsafe_bench.terms.methods import PLAIN, Peer, users_code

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
    """One method's kept solver, compiled or plain. With `rounds`, its reductions can be delayed."""

    def __init__(self, comm: Any, trial: Trial, rounds: int) -> None:
        self.comm, self.b, self.trace, sizes = comm, trial.problem.b, Trace(), trial.problem.subject
        is_long = trial.M is None and sizes["n"] >= FEW_ROWS and sizes["nnz"] <= MANY_NONZEROS * comm.size
        self.iterations = LONG if is_long else SHORT
        self.reduction: Any = DelayedReduction(comm, rounds) if rounds else None
        hooks = {"make_space": self.trace.make_space, "reduction": self.reduction}
        protocol = trial.protocol | {"rtol": 0.0, "maxiter": self.iterations}
        trial = replace(trial, protocol=protocol, hooks=hooks, history=False)
        self.solver: Any = plain.Kept(trial) if trial.solver["library"] == PLAIN else ours.kept(trial)
        self.is_warm = False

    def _compiled(self) -> tuple[list[Iteration], int, bool]:
        """The iterations to be timed, how many reductions overlapped other work, and whether this rank was calm."""
        self.trace.clear()
        result, calm = watched(self.comm, lambda: self.solver.solve(self.b))
        iterations = of_a_trace(self.trace)
        is_whole = not result.restarts and len(iterations) == self.iterations - 1
        return iterations * is_whole, sum(map(bool, windows(self.trace.events))), calm

    def _plain(self) -> tuple[list[Iteration], int, bool]:
        """Likewise. In the first burst, which only warms up, the ranks check that they keep in step."""
        timeline = Timeline()
        _, calm = watched(self.comm, lambda: self.solver.solve(self.is_warm, lambda: timeline))
        return timeline.iterations, timeline.overlapped, calm

    def burst(self, latency: float = 0.0, polled: bool = True, endless: bool = False) -> Burst | None:
        """Medians over its iterations, on the rank that waited least. None if the solve ended early."""
        if reduction := self.reduction:
            reduction.latency, reduction.polled, reduction.endless = latency, polled, endless
            reduction.polls = 0
        iterations, overlapped, calm = (
            self._plain() if isinstance(self.solver, plain.Kept) else self._compiled()
        )
        self.is_warm, polls = True, reduction.polls / max(1, overlapped) if endless else 0
        ranks = self.comm.allgather(iterations and _summary(iterations) | {"calm": calm, "polls": polls})
        if not all(ranks):
            return None
        return min(ranks, key=lambda each: each["reducing"]) | {"calm": all(each["calm"] for each in ranks)}


def _summary(iterations: list[Iteration]) -> Burst:
    def seconds(events: Sequence[Any], *kinds: str) -> float:
        return sum(event.ended - event.began for event in events if not kinds or event.kind in kinds)

    hiding = [[seconds(window) for window in each.windows if window] for each in iterations]
    usual = median_low(map(len, hiding))  # a method may overlap nothing now and then, as when it restarts
    hiding = [each for each in hiding if len(each) == usual]
    events = (event for each in iterations for event in each.events)
    return {
        "seconds": median(each.seconds for each in iterations),
        "reducing": median(seconds(each.events, "start", "wait") for each in iterations),
        "reductions": median_low(len(each.windows) for each in iterations),
        "windows": [median(each) for each in zip(*hiding, strict=True)],
        "product": median([seconds([event]) for event in events if event.kind == "product"] or [0.0]),
    }


class Field:
    """The methods that take turns on one problem. One that cannot go on drops out, and `left_out` says why.

    Every rank has the same methods left, as all of them raise an `Obstacle` or none does.
    """

    def __init__(
        self, comm: Any, problem: Problem, protocol: dict[str, Any], methods: dict[str, Peer], limit: Any
    ) -> None:
        """`limit` is on the seconds of a user's code."""
        self.comm, self.limit, self.left_out = comm, limit, dict[str, str]()
        self.trials = {
            name: solvers.trial_for(problem, name, protocol, each) for name, each in methods.items()
        }
        self._runners: dict[str, Runner] = {}
        self.shapes: dict[str, tuple[int, int]] = {}
        """How many reductions an iteration of each method has, and how many of them overlap other work."""
        built: dict[str, Trial] = {}
        for method, trial in list(self.trials.items()):
            form = trial.solver["library"], trial.solver["options"].get("product")
            key = json.dumps([form, trial.preconditioner])
            with self._running(method):
                self._announce(method)
                if key not in built:
                    with preconditioners.built(trial) as ready:
                        built[key] = ready
                self.trials[method] = replace(built[key], method=method, solver=trial.solver)

    def drop(self, method: str, why: str) -> None:
        self.left_out[method] = why
        del self.trials[method]

    @contextlib.contextmanager
    def _running(self, method: str) -> Iterator[None]:
        """The block does not run to its end if the method drops out."""
        try:
            with explained(self.trials[method]):
                yield
        except Obstacle as obstacle:
            self.drop(method, str(obstacle.contents["cause"]))
        notes.enter(None)

    def _announce(self, method: str) -> None:
        """A crash or a hang in a user's code costs only its method. No rank begins before that has been noted."""
        if users_code((trial := self.trials[method]).solver):
            solvers.announce(trial.problem, method, trial.protocol, self.limit)
            self.comm.Barrier()

    @contextlib.contextmanager
    def turn(self, rounds: int = 0) -> Iterator[None]:
        """The solvers are made anew and warmed up for each turn, as the place of their data sways a time too."""
        for method in list(self.trials):
            with self._running(method):
                self._announce(method)
                self._runners[method] = Runner(self.comm, self.trials[method], rounds)
            self.burst(method)
        yield
        while self._runners:
            self._runners.popitem()[1].solver.close()

    def burst(self, method: str, *conditions: Any) -> Burst | None:
        """As `Runner.burst`. None if the method has dropped out."""
        if method not in self.trials:
            return None
        with self._running(method):
            self._announce(method)
            if not (burst := (runner := self._runners[method]).burst(*conditions)):
                self.drop(method, f"its solve ends before the {runner.iterations} iterations that are timed")
            elif (
                self.shapes.setdefault(method, shape := (burst["reductions"], len(burst["windows"]))) != shape
            ):
                self.drop(method, "its reductions differ from one rank or one solve to the next")
            else:
                return burst
        return None


def shuffled(items: Sequence[Returned], order: np.random.Generator) -> list[Returned]:
    """All ranks seed `order` alike."""
    return [items[place] for place in order.permutation(len(items))]
