"""The part of `make bench` that times an iteration where a rank has few rows, in kept solvers, under mpiexec."""

import gc
import json
import math
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

import pbicgsafe
from pbicgsafe_bench.benchmarks.preconditioned_ranks import make_ksp
from pbicgsafe_bench.benchmarks.speed_ranks import load
from pbicgsafe_bench.experiments.timing import interleaved
from pbicgsafe_bench.jobs.launch import settle

ROWS_PER_RANK = (256, 1024)
SHIFT = -1.0
"""It makes the stencil indefinite, so that no solve ends early."""
SHORT, LONG, UNREFRESHED = 4, 80, 24
"""Iterations. A short solve is subtracted from a long one. The default's budget allows no refresh in the last."""
ROUNDS, SOLVES = 31, 10
Solve = Callable[[], int]


def _kept(A: Any, b: Any, way: str, iterations: int, **settings: Any) -> Solve:
    """`way` is Solver, KSP, or the type of a peer."""
    if way == "Solver":
        solver = pbicgsafe.Solver(A, rtol=0.0, maxiter=iterations, **settings)

        def solve() -> int:
            result = solver.solve(b)
            if result.restarts or (iterations <= UNREFRESHED and result.refreshes):
                raise SystemExit("A timed solve restarted, or refreshed too soon.")
            return result.iterations

        return solve
    context = pbicgsafe.KSP(**settings) if way == "KSP" else way
    ksp, x = make_ksp(A, "none", context, rtol=0.0, max_it=iterations), b.duplicate()
    return lambda: ksp.solve(b, x) or ksp.getIterationNumber()


def _repeat(solve: Solve, iterations: int) -> None:
    if any(solve() < iterations for _ in range(SOLVES)):
        raise SystemExit("A timed solve ended early.")


def _ratios(
    comm: Any, long: int, ours: Callable[[int], Solve], theirs: Callable[[int], Solve]
) -> list[float]:
    pairs = [(make, iterations) for make in (ours, theirs) for iterations in (long, SHORT)]
    calls = {
        str(at): partial(_repeat, make(iterations), iterations) for at, (make, iterations) in enumerate(pairs)
    }
    interleaved(comm, calls, 3)  # compiles, and converts the storages
    gc.freeze()
    seconds = np.array([[each for each, _ in rounds] for rounds in interleaved(comm, calls, ROUNDS).values()])
    return ((seconds[0] - seconds[1]) / (seconds[2] - seconds[3])).tolist()


def main(ranks: int, output: Path) -> None:
    comm, results = settle(ranks)[0], {}
    form, peer = ("flexible", "bcgs") if ranks == 1 else ("pipelined", "pipebcgs")
    for rows in ROWS_PER_RANK:
        grid = [math.isqrt(rows) * ranks, math.isqrt(rows)]
        problem = load({"name": "indefinite", "grid": grid, "peclet": 0.3, "varied": True})
        problem.A.shift(SHIFT)
        kept, where = (
            partial(_kept, problem.A, problem.b),
            f"{rows:,} rows a rank, {ranks} rank{'s' * (ranks > 1)}",
        )
        for way in ("Solver", "KSP"):
            ours = partial(kept, way, pipeline=ranks > 1)
            results[f"A {form} iteration in a {way}, {where}, over that of {peer}"] = _ratios(
                comm, LONG, ours, partial(kept, peer)
            )
            if ranks > 1:
                results[f"The same between refreshes, in a {way}, {where}, over p-BiCGSafe's"] = _ratios(
                    comm, UNREFRESHED, ours, partial(kept, way, method="p-bicgsafe")
                )
        PETSc.garbage_cleanup()
    if comm.rank == 0:
        output.write_text(json.dumps(results))


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
