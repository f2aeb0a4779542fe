"""The part of `make bench` that times short solves in a kept solver. It runs on one rank."""

import gc
import json
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI
from scipy.sparse.linalg import LinearOperator, bicgstab, spilu

import pbicgsafe
from pbicgsafe_bench.benchmarks.preconditioned_ranks import RTOL, make_ksp
from pbicgsafe_bench.benchmarks.speed_ranks import load
from pbicgsafe_bench.experiments.timing import interleaved
from pbicgsafe_bench.matrices.generate import convection_diffusion

STEPS, ROUNDS = 1000, 5
LOOP_GRIDS = ([15, 10], [40, 25], [100, 100])


def _ratios(calls: dict[str, Callable[[], object]], rounds: int) -> list[float]:
    """The first call's time over the second's, round by round."""
    gc.freeze()
    ours, theirs = interleaved(MPI.COMM_SELF, calls, rounds).values()
    return [one / other for (one, _), (other, _) in zip(ours, theirs, strict=True)]


def _time_loop(grid: list[int]) -> list[float]:
    """Implicit Euler with a source that varies. Each step starts from the last one's solution."""
    A = convection_diffusion(grid, 0.3)
    n = A.shape[0]
    A = scipy.sparse.csr_array(scipy.sparse.eye_array(n) + A)
    M = LinearOperator(A.shape, spilu(A.tocsc()).solve, dtype=A.dtype)
    source = np.random.default_rng(0).random(n)

    def march(step: Callable[[Any, Any], tuple[Any, bool]], steps: int) -> None:
        x = np.zeros(n)
        for i in range(steps):
            x, converged = step(x + np.sin(0.1 * i + 1) * source, x)
            if not converged:
                raise SystemExit("A step of the time loop did not converge.")

    def ours(steps: int = STEPS) -> None:
        with pbicgsafe.Solver(A, M, rtol=RTOL) as solver:
            march(lambda b, x: ((result := solver.solve(b, x)).x, result.converged), steps)

    def scipys() -> None:
        march(lambda b, x: ((found := bicgstab(A, b, x, rtol=RTOL, M=M))[0], not found[1]), STEPS)

    ours(100)  # loads the kernels
    return _ratios({"ours": ours, "scipy": scipys}, ROUNDS)


def _two_iterations(pc: str) -> list[float]:
    problem = load({"name": "varied-100x100", "grid": [100, 100], "peclet": 0.3, "varied": True})
    x = problem.b.duplicate()

    def solves(ksp: Any) -> None:
        for _ in range(100):
            ksp.solve(problem.b, x)
        if ksp.getIterationNumber() != 2:
            raise SystemExit("A solve of two iterations took another number.")

    calls: dict[str, Any] = {
        str(ours): partial(solves, make_ksp(problem.A, pc, ours, rtol=RTOL, max_it=2))
        for ours in (True, False)
    }
    interleaved(MPI.COMM_SELF, calls, 1)
    return _ratios(calls, 21)


def main(output: Path) -> None:
    results = {
        f"{STEPS:,} steps of a kept Solver with spilu, n = {np.prod(grid):,}, over SciPy's bicgstab": _time_loop(
            grid
        )
        for grid in LOOP_GRIDS
    }
    for pc, words in (("none", "no preconditioner"), ("ilu", "PETSc's ILU")):
        results[f"Two iterations in a kept KSP, n = 10,000, {words}, over bcgs"] = _two_iterations(pc)
    output.write_text(json.dumps(results))


if __name__ == "__main__":
    main(Path(sys.argv[-1]))
