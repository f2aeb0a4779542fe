"""The task that traces each method on a small generated problem, and counts what an iteration does."""

import tracemalloc
from statistics import fmean
from typing import Any

from mpi4py import MPI

from pbicgsafe.instruments import TimedReduction, Trace
from pbicgsafe_bench.experiments import problem as problems
from pbicgsafe_bench.experiments import solvers
from pbicgsafe_bench.experiments.solvers.timeline import Iteration, Weighing, of_a_trace
from pbicgsafe_bench.jobs.task import Obstacle, Task
from pbicgsafe_bench.terms.methods import PLAIN, Peer, solvers_of, users_code

GRID, PECLET = (160, 160), 0.02
"""It takes some 300 iterations, enough for residual replacement to show."""
PROTOCOL = solvers.AS_PRINTED | {"maxiter": 500}


def count(iteration: Iteration) -> dict[str, int]:
    events, windows = iteration.events, iteration.windows
    return {
        "products": sum("product" in event.kind for event in events),
        "inner_products": sum(event.sums for event in events if event.kind == "start"),
        "reductions": len(windows),
        "overlapped": sum(any("product" in event.kind for event in window) for window in windows),
    }


def _compiled(problem: problems.Problem, method: str, solver: Peer) -> tuple[list[Iteration], int]:
    """Its iterations, and its work vectors."""
    trace = Trace()
    hooks: dict[str, Any] = {"make_space": trace.make_space, "reduction": TimedReduction(MPI.COMM_WORLD)}
    solvers.run(problem, method, PROTOCOL, False, solver, **hooks)
    return of_a_trace(trace), trace.work_vectors


def _plain(problem: problems.Problem, method: str, solver: Peer) -> tuple[list[Iteration], int]:
    made: list[Weighing] = []

    def timeline() -> Weighing:
        tracemalloc.start()
        made.append(Weighing(problem.b.array_r.nbytes))
        return made[0]

    try:
        solvers.run(problem, method, PROTOCOL, True, solver, timeline=timeline)
    finally:
        tracemalloc.stop()
    return made[0].iterations, made[0].work_vectors


def _described(iterations: list[Iteration], work_vectors: int) -> dict[str, Any]:
    counts, first = list(map(count, iterations)), iterations[0]
    phases = [("under way", sums) for sums in first.under_way] + [
        (each.kind, each.sums) for each in first.events
    ]
    return {
        "counts": {key: fmean(each[key] for each in counts) for key in counts[0]}
        | {"work_vectors": work_vectors},
        "iterations": len(counts),
        "phases": [{"kind": kind, "sums": sums} for kind, sums in phases],
    }


def run(task: Task) -> None:
    problem, traced, left_out = problems.generated(GRID, PECLET), {}, {}
    for method, solver in solvers_of(task.settings["methods"], task.settings["peers"]).items():
        try:
            solvers.announce(
                problem, method, PROTOCOL, task.settings["limit"] if users_code(solver) else None
            )
            iterations, vectors = (_plain if solver["library"] == PLAIN else _compiled)(
                problem, method, solver
            )
        except Obstacle as obstacle:
            left_out[method] = obstacle.contents["cause"]
            continue
        if iterations:
            traced[method] = _described(iterations, vectors)
        else:
            left_out[method] = "its solve ends before a second iteration, which is the first that is traced"
    task.write("trace", matrix=problem.subject, methods=traced, left_out=left_out)
