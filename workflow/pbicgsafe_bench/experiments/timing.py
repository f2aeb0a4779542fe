"""The jobs that time whole solves: against the number of ranks, and for the performance profile."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pbicgsafe.instruments import TimedReduction
from pbicgsafe.names import METHODS
from pbicgsafe_bench.analysis import intervals
from pbicgsafe_bench.experiments import bursts, posing, solvers
from pbicgsafe_bench.experiments import problem as problems
from pbicgsafe_bench.experiments.solvers import preconditioners
from pbicgsafe_bench.experiments.solvers.failures import explained
from pbicgsafe_bench.jobs import notes
from pbicgsafe_bench.jobs.launch import settle
from pbicgsafe_bench.jobs.task import Obstacle, Task, progress
from pbicgsafe_bench.terms.methods import (
    ON_OUR_OPERATORS,
    PLAIN,
    Peer,
    baseline_of,
    compared_with,
    solvers_of,
    users_code,
    why_not_on_ranks,
)
from pbicgsafe_bench.terms.outcomes import NOT_APPLICABLE, stopped

WARM_UP_ITERATIONS = 30
MOST_ROUNDS, SPARE_SECONDS = 15, 1.0
"""Short solves are repeated more often, which is what tells the fastest."""
Outcome = TypeVar("Outcome")


def time_once(comm: Any, call: Callable[[], Outcome]) -> tuple[float, Outcome]:
    """The slowest rank's seconds, and what the call returned."""
    gc.collect()
    PETSc.garbage_cleanup()
    comm.Barrier()
    began = perf_counter()
    outcome = call()
    return comm.allreduce(perf_counter() - began, MPI.MAX), outcome


def _iterations(comm: Any, problem: Any, methods: dict[str, Peer], settings: dict[str, Any]) -> Any:
    """For each compiled or plain method, a burst in each turn."""
    field = bursts.Field(comm, problem, settings["protocol"], methods, settings["limit"])
    order, turns = np.random.default_rng(0), list[dict[str, Any]]()

    def timed(method: str) -> dict[str, list[Any]]:
        return {key: [turn[method][key] for turn in turns] for key in ("seconds", "calm")}

    def turn() -> bool:
        with field.turn():
            turns.append(
                {method: field.burst(method) for method in bursts.shuffled(list(field.trials), order)}
            )
        left = {method: methods[method] for method in field.trials}
        return all(
            intervals.paired_ratio(timed(each), timed(compared_with(each, left))).is_tight for each in left
        )

    bursts.take_turns(comm, turn, settings["samples"], settings["seconds"])
    return {method: timed(method) for method in field.trials}


class _Contest:
    """Whole solves of one problem, by methods that take turns. One that meets an obstacle drops out."""

    def __init__(self, comm: Any, problem: Any, methods: dict[str, Peer], settings: Any) -> None:
        self.comm, self.problem, self.solvers, self.settings = comm, problem, methods, settings
        self.obstacles: dict[str, Obstacle] = {}
        self.rounds: dict[str, list[dict[str, Any]]] = {method: [] for method in methods}

    def _announce(self, method: str) -> None:
        """Only a user's code is excused a crash or a hang."""
        limit = self.settings["limit"] if users_code(self.solvers[method]) else None
        solvers.announce(self.problem, method, self.settings["protocol"], limit)

    @contextlib.contextmanager
    def _unless_it_fails(self, method: str) -> Iterator[None]:
        try:
            yield
        except Obstacle as obstacle:
            self.obstacles[method] = obstacle
            del self.rounds[method]

    def _admit(self, method: str, *protocols: dict[str, Any]) -> None:
        """To several ranks. A plain method first shows, in solves that are not timed, that they keep in step."""
        if why := why_not_on_ranks(solver := self.solvers[method]):
            raise Obstacle(self.problem.subject, why, False, NOT_APPLICABLE)
        for protocol in protocols if solver["library"] == PLAIN else ():
            self._announce(method)
            self.comm.Barrier()
            solvers.perform(solvers.trial_for(self.problem, method, protocol, solver, history=False))

    def set_ups(self) -> dict[str, dict[str, Any]]:
        found = {}
        for method in self.rounds:
            trial = solvers.trial_for(self.problem, method, self.settings["protocol"], self.solvers[method])
            with contextlib.suppress(Obstacle), explained(trial):
                self._announce(method)
                found[method] = preconditioners.measured(trial)
        notes.enter(None)
        return found

    def _solve(self, method: str, protocol: dict[str, Any]) -> dict[str, Any]:
        self._announce(method)
        peer, hooks = self.solvers[method], {"reduction": (reduction := TimedReduction(self.comm))}
        trial = solvers.trial_for(self.problem, method, protocol, peer, timed=True, hooks=hooks)
        solve = partial(bursts.watched, self.comm, partial(solvers.perform, trial))
        seconds, (result, calm) = time_once(self.comm, solve)
        waited = self.comm.allreduce(reduction.waited) / self.comm.size
        timed = {"seconds": seconds, "calm": all(self.comm.allgather(calm)), "wait_seconds": waited}
        return solvers.outcome(result) | timed | {"progress": result.progress}

    def play(self, protocol: dict[str, Any], number: int) -> dict[str, dict[str, Any]]:
        """A round. The order turns, so that none always goes first."""
        methods, played = list(self.rounds), {}
        for method in np.roll(np.array(methods, object), -number):
            progress(f"timing {method}, round {number + 1}")
            with self._unless_it_fails(method):
                played[method] = self._solve(method, protocol)
        notes.enter(None)
        return played

    def run(self, least_rounds: int, seconds: float) -> None:
        """Beyond the least, for as long as the rounds take under these seconds together."""
        protocol, spent = self.settings["protocol"], 0.0
        warm_up = protocol | {"maxiter": WARM_UP_ITERATIONS}
        for method in self.solvers if self.comm.size > 1 else ():
            with self._unless_it_fails(method):
                self._admit(method, warm_up, protocol)
        self.play(warm_up, 0)
        gc.freeze()  # Numba's many objects would make each collection take longer than a solve
        for number in range(max(least_rounds, MOST_ROUNDS)):
            if number >= least_rounds and spent >= seconds:
                break
            for method, outcome in self.play(protocol, number).items():
                self.rounds[method].append(outcome)
                spent += outcome["seconds"]

    def result(self, method: str) -> dict[str, Any]:
        rounds = self.rounds[method]
        found = {key: rounds[0][key] for key in ("status", "iterations", "true_residual", "progress")}
        found |= {key: [each[key] for each in rounds] for key in ("seconds", "calm", "wait_seconds")}
        return (
            found if self.solvers[method]["library"] in ON_OUR_OPERATORS else found | {"wait_seconds": None}
        )

    def write(self, task: Task, kind: str, layout: dict[str, Any], more: dict[str, dict[str, Any]]) -> None:
        if self.obstacles and not self.rounds:
            raise min(self.obstacles.values(), key=lambda each: each.status == NOT_APPLICABLE)
        driven = {"progress": "mpi-thread"} if layout["async_progress"] else {}
        results = {method: self.result(method) | driven | more.get(method, {}) for method in self.rounds}
        left_out = {method: obstacle.contents["cause"] for method, obstacle in self.obstacles.items()}
        if self.comm.rank == 0:
            task.write(kind, matrix=self.problem.subject, **layout, methods=results, left_out=left_out)


def scaling(task: Task) -> None:
    settings = task.settings
    (comm, layout), methods = settle(settings["launch"]["ranks"]), settings["methods"]
    if settings["study"] == "strong":
        problem = posing.first_solvable(task, next((each for each in methods if each in METHODS), "bcgs"))
    else:
        (settings["protocol"],), (first, *others) = settings.pop("protocols"), settings["grid"]
        problem = problems.generated([first * comm.size, *others])
    contest = _Contest(comm, problem, solvers_of(methods, settings["peers"]), settings)
    contest.run(settings["repeats"], 0)
    left = solvers_of(contest.rounds, settings["peers"])
    watched = {method: each for method, each in left.items() if each["library"] in ON_OUR_OPERATORS}
    timed = _iterations(comm, problem, watched, settings) if watched else {}
    contest.write(task, "scaling", layout, {method: {"bursts": turns} for method, turns in timed.items()})


def to_solution(task: Task) -> None:
    """Times the methods whose single run, among the inputs, reached the tolerance, and the baselines of those."""
    (comm, layout), runs = settle(task.settings["launch"]["ranks"]), task.records("run")
    solved = solvers_of((run["method"] for run in runs if stopped(run["status"])), task.settings["peers"])
    wanted = list(map(baseline_of, solved.values()))
    solved |= {method: each for method, each in task.settings["baselines"].items() if each in wanted}
    contest = _Contest(comm, posing.load(task), solved, task.settings)
    contest.run(task.settings["repeats"], SPARE_SECONDS)
    contest.write(task, "time_to_solution", layout, contest.set_ups())
