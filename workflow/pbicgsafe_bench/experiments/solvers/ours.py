"""The library's methods."""

from pbicgsafe import Result, Solver
from pbicgsafe.instruments import Instruments
from pbicgsafe_bench.experiments.solvers.task import Task

SETTINGS = ("rtol", "maxiter", "safeguards", "replace_every", "replace_until", "pipeline", "threads")


def kept(task: Task) -> Solver:
    """Unless the protocol has its own `pipeline`, it is the paper's: pipelined, and every iteration costs the same."""
    given = {name: task.protocol[name] for name in SETTINGS if name in task.protocol}
    instruments = Instruments(**task.hooks, convert_first="pipeline" not in given)
    settings = {"pipeline": True, "threads": 1} | given | task.solver["options"]
    return Solver(task.problem.in_blocks, task.M, task.solver["name"], instruments=instruments, **settings)


def solve(task: Task) -> Result:
    with kept(task) as solver:
        return solver.solve(task.problem.b)
