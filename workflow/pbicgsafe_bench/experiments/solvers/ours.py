"""The library's methods."""

from pbicgsafe import Result, Solver
from pbicgsafe.instruments import Instruments
from pbicgsafe_bench.experiments.solvers.trial import Trial

SETTINGS = ("rtol", "maxiter", "safeguards", "replace_every", "replace_until", "pipeline", "threads")


def kept(trial: Trial) -> Solver:
    """Unless the protocol has its own `pipeline`, it is the paper's: pipelined, and every iteration costs the same."""
    given = {name: trial.protocol[name] for name in SETTINGS if name in trial.protocol}
    instruments = Instruments(**trial.hooks, convert_first="pipeline" not in given)
    settings = {"pipeline": True, "threads": 1} | given | trial.solver["options"]
    return Solver(trial.problem.in_blocks, trial.M, trial.solver["name"], instruments=instruments, **settings)


def solve(trial: Trial) -> Result:
    with kept(trial) as solver:
        return solver.solve(trial.problem.b)
