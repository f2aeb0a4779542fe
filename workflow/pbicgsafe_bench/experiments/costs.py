"""The task that traces each method on a small generated problem, and counts what an iteration does."""

from statistics import fmean
from typing import Any

from mpi4py import MPI

from pbicgsafe.instruments import Event, TimedReduction, Trace, windows
from pbicgsafe_bench.experiments import problem as problems
from pbicgsafe_bench.experiments import solvers
from pbicgsafe_bench.jobs.task import Task

GRID, PECLET = (160, 160), 0.02
"""It takes some 300 iterations, enough for residual replacement to show."""


def count(events: list[Event]) -> dict[str, int]:
    return {
        "products": sum("product" in event.kind for event in events),
        "inner_products": sum(event.sums for event in events if event.kind == "start"),
        "reductions": len(windows(events)),
        "overlapped": sum(any("product" in event.kind for event in window) for window in windows(events)),
    }


def run(task: Task) -> None:
    problem, traced = problems.generated(GRID, PECLET), {}
    for method in task.settings["methods"]:
        trace = Trace()
        hooks: dict[str, Any] = {"make_space": trace.make_space, "reduction": TimedReduction(MPI.COMM_WORLD)}
        solvers.run(problem, method, solvers.AS_PRINTED, False, **hooks)
        counts = [count(events) for events, _ in trace.iterations]
        traced[method] = {
            "counts": {key: fmean(each[key] for each in counts) for key in counts[0]}
            | {"work_vectors": trace.work_vectors},
            "iterations": len(counts),
            "phases": [{"kind": event.kind, "sums": event.sums} for event in trace.iterations[0][0]],
        }
    task.write("trace", matrix=problem.subject, methods=traced)
