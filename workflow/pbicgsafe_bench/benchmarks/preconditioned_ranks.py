"""The part of `make bench` that times preconditioned solves against `bcgs`, under mpiexec. All set-up counts."""

import gc
import json
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

import pbicgsafe
from pbicgsafe.names import petsc_pc_type
from pbicgsafe_bench.benchmarks.speed_ranks import load
from pbicgsafe_bench.experiments.problem import Problem
from pbicgsafe_bench.experiments.timing import interleaved, time_once
from pbicgsafe_bench.jobs.launch import settle

RTOL = 1e-8
MOST_ITERATIONS = {"ilu": 2000, "jacobi": 10_000, "gamg": 200}
SECONDS, FEWEST_ROUNDS, MOST_ROUNDS = 1.0, 3, 41
"""Each pair is timed for about this long."""


def make_ksp(A: Any, pc: str, solver: Any, **tolerances: float) -> Any:
    """`solver` is our context or a peer's type. The preconditioner is on the right, so both stop on one residual."""
    ksp = PETSc.KSP().create(A.getComm())
    if isinstance(solver, str):
        ksp.setType(solver)
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
    else:
        ksp.setType(PETSc.KSP.Type.PYTHON)
        ksp.setPythonContext(solver)
    ksp.getPC().setType(petsc_pc_type(pc, A.getComm().size))
    ksp.setOperators(A)
    ksp.setTolerances(atol=0.0, divtol=sys.float_info.max, **tolerances)
    return ksp


def _through_ksp(problem: Problem, pc: str, whose: str) -> tuple[Any, int]:
    solver = "bcgs" if whose == "bcgs" else pbicgsafe.KSP(pc=pc if whose == "both" else None)
    ksp = make_ksp(
        problem.A, "none" if whose == "both" else pc, solver, rtol=RTOL, max_it=MOST_ITERATIONS[pc]
    )
    x = problem.b.duplicate()
    ksp.solve(problem.b, x)
    iterations = ksp.getIterationNumber()
    ksp.destroy()
    return x, iterations


def _with_our_own(problem: Problem, pc: str) -> tuple[Any, int]:
    result = pbicgsafe.solve(problem.A, problem.b, M=pc, rtol=RTOL, maxiter=MOST_ITERATIONS[pc])
    return result.x, result.iterations


def pair(comm: Any, problem: Problem, kind: str, fewest: int = FEWEST_ROUNDS) -> dict[str, Any]:
    """The peer's residual is checked off the clock.

    `kind` is such as own-ilu for our preconditioner, ksp-ilu for our KSP, or both-ilu for the one in the other.
    """
    whose, pc = kind.split("-")
    ours = (
        partial(_with_our_own, problem, pc) if whose == "own" else partial(_through_ksp, problem, pc, whose)
    )
    calls, seconds = {"ours": ours, "bcgs": partial(_through_ksp, problem, pc, "bcgs")}, 0.0
    found: dict[str, dict[str, Any]] = {}
    for name, call in calls.items():
        try:
            once, (x, iterations) = time_once(comm, call)
            found[name] = {"solved": problem.true_residual(x) <= RTOL, "iterations": iterations}
            seconds = once  # the peer's, which holds no compiling
        except (ValueError, PETSc.Error):  # no such preconditioner for this matrix
            found[name] = {"solved": False}
    if all(each["solved"] for each in found.values()):
        gc.freeze()
        rounds = max(fewest, min(MOST_ROUNDS, int(SECONDS / seconds / 2)))
        timed = interleaved(comm, {name: partial(_dropping, call) for name, call in calls.items()}, rounds)
        for name in calls:
            found[name]["seconds"] = [each for each, _ in timed[name]]
    return found


def _dropping(call: Any) -> None:
    call()[0].destroy()


def with_random_solution(problem: Problem) -> Problem:
    x = problem.A.createVecRight()
    x.array = np.random.default_rng(0).uniform(0.5, 1.5, x.getSize())[slice(*x.getOwnershipRange())]
    problem.A.mult(x, problem.b)
    return problem


def main(cases: list[dict[str, Any]], kinds: list[str], ranks: int, output: Path) -> None:
    comm, results = settle(ranks)[0], []
    for case in cases:
        problem = with_random_solution(load(case))
        results.append(
            {"name": case["name"], "ranks": ranks} | {kind: pair(comm, problem, kind) for kind in kinds}
        )
    if comm.rank == 0:
        output.write_text(json.dumps(results))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]), json.loads(sys.argv[2]), int(sys.argv[3]), Path(sys.argv[4]))
