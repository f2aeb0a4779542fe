"""Running any solver with any preconditioner on any problem: ours, a plain one, PETSc's, SciPy's or a user's.

Each library's module has `solve(trial)`. Whatever is not ours has its products counted and its x judged here.
PETSc and our compiled kernels are loaded only if the trial needs them.
"""

import math
from dataclasses import replace
from typing import Any

from pbicgsafe import Reason, Result
from pbicgsafe_bench.experiments.solvers import on_scipy, preconditioners
from pbicgsafe_bench.experiments.solvers.failures import explained
from pbicgsafe_bench.experiments.solvers.trial import Answer, Trial
from pbicgsafe_bench.jobs import notes
from pbicgsafe_bench.jobs.task import Obstacle
from pbicgsafe_bench.terms import methods
from pbicgsafe_bench.terms.methods import OURS, PETSC, PLAIN, Peer
from pbicgsafe_bench.terms.outcomes import ERROR

AS_PRINTED = {"rtol": 1e-8, "maxiter": 10_000, "preconditioner": "none", "safeguards": False}


def trial_for(
    problem: Any, method: str, protocol: dict[str, Any], peer: Peer | None = None, **more: Any
) -> Trial:
    """`peer` says what a method is that goes by a label."""
    solver = peer or methods.described(method)
    kind = solver.get("preconditioner") or methods.preconditioner(protocol["preconditioner"])
    return Trial(problem, method, solver, kind, protocol, **more).on_a_copy()


def _judged(trial: Trial, answer: Answer) -> Result:
    """The product that checks it counts, as ours does."""
    true_residual = trial.problem.true_residual(answer.x)
    is_solved = true_residual <= trial.protocol["rtol"]
    return Result(
        x=answer.x,
        reason=Reason.CONVERGED if is_solved else answer.failure or Reason.RESIDUAL_GAP,
        iterations=answer.iterations,
        residuals=answer.residuals,
        true_residual=true_residual,
        matvecs=answer.products + 1,
        reductions=answer.reductions,
        restarts=0,
        refreshes=(),
        method=trial.solver["name"],
        product=trial.solver["library"],
        progress=answer.progress,
    )


def attempt(trial: Trial) -> Result:
    """One solve, for a trial from `preconditioners.built`. Its x is this rank's entries."""
    if trial.solver["library"] == OURS:
        from pbicgsafe_bench.experiments.solvers import ours

        result = ours.solve(trial)
        result = replace(result, x=trial.problem.entries(result.x))
        if not trial.problem.original:
            return result
        true_residual = trial.problem.true_residual(result.x)  # a user's PC may have changed the matrix
        is_false = result.converged and not true_residual <= trial.protocol["rtol"]
        reason = Reason.RESIDUAL_GAP if is_false else result.reason
        return replace(result, true_residual=true_residual, reason=reason)
    if trial.solver["library"] == PETSC:
        from pbicgsafe_bench.experiments.solvers import on_petsc

        return _judged(trial, on_petsc.solve(trial))
    if trial.solver["library"] == PLAIN:
        from pbicgsafe_bench.experiments.solvers import plain

        result = _judged(trial, plain.solve(trial))
        return result if math.isfinite(result.true_residual) else replace(result, reason=Reason.NON_FINITE)
    return _judged(trial, on_scipy.solve(trial))


def perform(trial: Trial) -> Result:
    """One solve, set-up included. Raises `Obstacle` if it cannot be made."""
    with explained(trial), preconditioners.built(trial) as ready:
        return attempt(ready)


def run(
    problem: Any,
    method: str,
    protocol: dict[str, Any],
    timed: bool = False,
    peer: Peer | None = None,
    **hooks: Any,
) -> Result:
    """`hooks` are those of `Instruments`, of which others take only some. If `timed`, they keep no history."""
    return perform(trial_for(problem, method, protocol, peer, timed=timed, hooks=hooks))


def announce(problem: Any, method: str, protocol: dict[str, Any], limit: Any, member: int = 0) -> None:
    """Before a solve. With a `limit` it is a cell, and raises `Obstacle` if a worker has been lost in it."""
    seconds = notes.patience((limit or {}).get("seconds"), problem.subject, 2 * protocol["maxiter"])
    if lost := notes.enter(f"{member} {method}" if limit else None, seconds):
        how = "" if lost["status"] == ERROR else f"{methods.label(method)} {lost['status']}: "
        raise Obstacle(problem.subject, how + lost["cause"], False, lost["status"])


def outcome(result: Result) -> dict[str, Any]:
    """What every record keeps of a run."""
    return {
        "status": str(result.reason),
        "iterations": result.iterations,
        "true_residual": result.true_residual,
        "matvecs": result.matvecs,
    }
