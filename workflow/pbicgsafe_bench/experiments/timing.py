"""The jobs that time whole solves: against the number of ranks, and for the performance profile."""

import contextlib
import gc
from collections.abc import Callable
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
from pbicgsafe_bench.terms.methods import Peer, compared_with, of_the_library, runs_on_ranks, users_code
from pbicgsafe_bench.terms.outcomes import stopped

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


def _iterations(comm: Any, problem: problems.Problem, methods: list[str], settings: dict[str, Any]) -> Any:
    """For each of the library's methods, a burst in each turn."""
    protocol, order = settings["protocol"], np.random.default_rng(0)
    trial = bursts.shared(problem, protocol)
    turns: list[dict[str, Any]] = []

    def timed(method: str) -> dict[str, list[Any]]:
        return {key: [turn[method][key] for turn in turns] for key in ("seconds", "calm")}

    def turn() -> bool:
        with bursts.runners(comm, trial, methods) as kept:
            turns.append({method: kept[method].burst() for method in bursts.shuffled(list(kept), order)})
        base = compared_with([method for method in methods if method in kept])
        return all(intervals.paired_ratio(timed(each), timed(base)).is_tight for each in kept)

    bursts.take_turns(comm, turn, settings["samples"], settings["seconds"])
    return {method: timed(method) for method in turns[0]}


class _Contest:
    """Whole solves of one problem, by methods that take turns. One that meets an obstacle drops out."""

    def __init__(
        self, comm: Any, problem: Any, methods: list[str], peers: dict[str, Peer], settings: Any
    ) -> None:
        self.comm, self.problem, self.peers, self.settings = comm, problem, peers, settings
        self.obstacles: dict[str, Obstacle] = {}
        self.rounds: dict[str, list[dict[str, Any]]] = {method: [] for method in methods}

    def _announce(self, method: str) -> None:
        """Only a user's code is excused a crash or a hang."""
        limit = self.settings["limit"] if users_code(self.peers.get(method)) else None
        solvers.announce(self.problem, method, self.settings["protocol"], limit)

    def set_ups(self) -> dict[str, dict[str, Any]]:
        found = {}
        for method in self.rounds:
            trial = solvers.trial_for(self.problem, method, self.settings["protocol"], self.peers.get(method))
            with contextlib.suppress(Obstacle), explained(trial):
                self._announce(method)
                found[method] = preconditioners.measured(trial)
        notes.enter(None)
        return found

    def _solve(self, method: str, protocol: dict[str, Any]) -> dict[str, Any]:
        self._announce(method)
        peer, hooks = self.peers.get(method), {"reduction": (reduction := TimedReduction(self.comm))}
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
            try:
                played[method] = self._solve(method, protocol)
            except Obstacle as obstacle:
                self.obstacles[method] = obstacle
                del self.rounds[method]
        notes.enter(None)
        return played

    def run(self, least_rounds: int, seconds: float) -> None:
        """Beyond the least, for as long as the rounds take under these seconds together."""
        protocol, spent = self.settings["protocol"], 0.0
        self.play(protocol | {"maxiter": WARM_UP_ITERATIONS}, 0)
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
        return found if of_the_library([method], self.peers) else found | {"wait_seconds": None}

    def write(self, task: Task, kind: str, layout: dict[str, Any], more: dict[str, dict[str, Any]]) -> None:
        if self.obstacles and not self.rounds:
            raise next(iter(self.obstacles.values()))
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
    methods = [method for method in methods if comm.size == 1 or runs_on_ranks(method, settings["peers"])]
    contest = _Contest(comm, problem, methods, settings["peers"], settings)
    contest.run(settings["repeats"], 0)
    ours = [method for method in contest.rounds if method in METHODS]
    timed = _iterations(comm, problem, ours, settings) if ours else {}
    contest.write(task, "scaling", layout, {method: {"bursts": turns} for method, turns in timed.items()})


def to_solution(task: Task) -> None:
    """Times the methods whose single run, among the inputs, reached the tolerance."""
    (comm, layout), runs = settle(task.settings["launch"]["ranks"]), task.records("run")
    solved = {run["method"]: run["settings"].get("peer") for run in runs if stopped(run["status"])}
    problem, peers = posing.load(task), {method: peer for method, peer in solved.items() if peer}
    contest = _Contest(comm, problem, list(solved), peers, task.settings)
    contest.run(task.settings["repeats"], SPARE_SECONDS)
    contest.write(task, "time_to_solution", layout, contest.set_ups())
