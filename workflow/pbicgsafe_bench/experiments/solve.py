"""The jobs that solve one matrix with one method: once with its history, or as an ensemble."""

from collections.abc import Callable

import numpy as np

from pbicgsafe_bench.experiments import posing, solvers
from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.jobs.task import Obstacle, Task, progress

TRUE_RESIDUAL_EVERY = 20


def single(task: Task) -> None:
    problem, method, protocol = posing.load(task), task.settings["method"], task.settings["protocol"]
    true_history = {}

    def observe(iteration: int, norm: float, current: Callable[[], np.ndarray] | None) -> None:
        if iteration % TRUE_RESIDUAL_EVERY == 0:
            progress(f"iteration {iteration:,} of at most {protocol['maxiter']:,}")
            if current:
                true_history[iteration] = problem.true_residual(current())

    solvers.announce(problem, method, protocol, task.settings["limit"])
    result = solvers.run(problem, method, protocol, peer=task.settings["peer"], observe=observe)
    task.write(
        "run",
        matrix=problem.subject,
        method=method,
        **solvers.outcome(result),
        restarts=result.restarts,
        refreshes=result.refreshes,
        product=result.product,
        residuals=[float(f"{residual:.6g}") for residual in result.residuals],
        exact_residuals=records.packed(result.residuals),
        true_residuals=list((true_history | {result.iterations: result.true_residual}).items()),
    )


def ensemble(task: Task) -> None:
    """Members 1 and up. Member 0, with b as it is, is the single run."""
    problem, method, protocol = posing.load(task), task.settings["method"], task.settings["protocol"]
    runs, size = [], task.settings["size"]
    for member in range(1, size):
        progress(f"run {member + 1} of {size}")
        try:
            solvers.announce(problem, method, protocol, task.settings["limit"], member)
            perturbed, peer = problem.perturbed(member), task.settings["peer"]
            result = solvers.perform(solvers.trial_for(perturbed, method, protocol, peer, history=False))
        except Obstacle as obstacle:  # it counts as a failure, and spares the wait for more like it
            failed = {"status": obstacle.status, "true_residual": None, "cause": obstacle.contents["cause"]}
            runs.append({"member": member, **failed})
            break
        runs.append({"member": member, **solvers.outcome(result)})
    task.write("ensemble", matrix=problem.subject, method=method, runs=runs)
