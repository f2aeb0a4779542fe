"""The part of `make bench` that times short solves in a kept solver. It runs on one rank."""

import gc
import itertools
import json
import sys
from collections.abc import Callable, Iterator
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

STEPS, BLOCK, ROUNDS = 1000, 25, 5
LOOP_GRIDS = ([15, 10], [40, 25], [100, 100])


def _time_loop(grid: list[int]) -> list[float]:
    """Implicit Euler with a source that varies. Each step starts from the last one's solution."""
    A = convection_diffusion(grid, 0.3)
    n = A.shape[0]
    A = scipy.sparse.csr_array(scipy.sparse.eye_array(n) + A)
    M = LinearOperator(A.shape, spilu(A.tocsc()).solve, dtype=A.dtype)
    source = np.random.default_rng(0).random(n)

    def march(step: Callable[[Any, Any], tuple[Any, bool]]) -> Iterator[None]:
        x = np.zeros(n)
        for i in itertools.count(1):
            x, converged = step(x + np.sin(0.1 * i) * source, x)
            if not converged:
                raise SystemExit("A step of the time loop did not converge.")
            if i % BLOCK == 0:
                yield

    def ours() -> Iterator[None]:
        solver = pbicgsafe.Solver(A, M, rtol=RTOL)
        yield from march(lambda b, x: ((result := solver.solve(b, x)).x, result.converged))

    def scipys() -> Iterator[None]:
        return march(lambda b, x: ((found := bicgstab(A, b, x, rtol=RTOL, M=M))[0], not found[1]))

    def ratio(blocks: int) -> float:
        """The two loops take turns, as a shared machine's speed wanders."""
        gc.freeze()
        timed = interleaved(MPI.COMM_SELF, {"ours": ours().__next__, "scipy": scipys().__next__}, blocks)
        one, other = (sum(seconds for seconds, _ in turns) for turns in timed.values())
        return one / other

    ratio(4)  # loads the kernels
    return [ratio(STEPS // BLOCK) for _ in range(ROUNDS)]


def _two_iterations(pc: str) -> list[float]:
    problem = load({"name": "varied-100x100", "grid": [100, 100], "peclet": 0.3, "varied": True})
    x = problem.b.duplicate()

    def solves(ksp: Any) -> None:
        for _ in range(100):
            ksp.solve(problem.b, x)
        if ksp.getIterationNumber() != 2:
            raise SystemExit("A solve of two iterations took another number.")

    calls: dict[str, Any] = {
        str(solver): partial(solves, make_ksp(problem.A, pc, solver, rtol=RTOL, max_it=2))
        for solver in (pbicgsafe.KSP(), "bcgs")
    }
    ours, theirs = interleaved(MPI.COMM_SELF, calls, 22).values()
    return [one / other for (one, _), (other, _) in zip(ours, theirs, strict=True)][1:]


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
