"""The part of `make bench` that runs under mpiexec: our methods and the peers on one matrix, in turns."""

import gc
import json
import math
import sys
from functools import partial
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import numba
import numpy as np
from mpi4py import MPI

import pbicgsafe
from pbicgsafe.instruments import Instruments, stored_bytes
from pbicgsafe.io import read_matrix
from pbicgsafe_bench.experiments import problem as problems
from pbicgsafe_bench.experiments import solvers
from pbicgsafe_bench.experiments.timing import interleaved
from pbicgsafe_bench.jobs.launch import settle
from pbicgsafe_bench.matrices.generate import convection_diffusion
from pbicgsafe_bench.stack.probe import look
from pbicgsafe_bench.terms.methods import OWN, SCIPY_PEER

TO_THE_END = 10_000
SHORT = 2
"""The iterations that count as part of the set-up. bcgsl takes two at a time."""


def _solve(
    problem: problems.Problem, method: str, maxiter: int, timed: bool = True, clocked: bool = False
) -> dict[str, Any]:
    """`clocked` also gives the seconds from iteration `SHORT` to the last."""
    times: dict[int, float] = {}

    def tick(iteration: int, *unused: object) -> None:
        times[iteration] = perf_counter()

    if method in pbicgsafe.METHODS:
        # A solve to the end has the defaults. In the others, all set-up must come before the iterations.
        settings: Any = {"instruments": Instruments(convert_first=maxiter < TO_THE_END), "maxiter": maxiter}
        with pbicgsafe.Solver(
            problem.A, method=method, monitor=tick if clocked else None, **settings
        ) as solver:
            result = solver.solve(problem.b)
    else:
        protocol = solvers.AS_PRINTED | {"maxiter": maxiter}
        result = solvers.run(problem, method, protocol, timed=timed, observe=tick if clocked else None)
    return solvers.outcome(result) | ({"iterating": times[max(times)] - times[SHORT]} if clocked else {})


def _per_iteration(
    comm: Any, problem: problems.Problem, case: dict[str, Any], methods: list[str]
) -> dict[str, Any]:
    """No method pays for its set-up here.

    A large problem's set-up varies too much to be subtracted, so a monitor reads the clock. On a small one
    that monitor would slow a C solver, so a short run is subtracted from a long one.
    """
    clocked, lengths = "grid" in case, {"short": SHORT, "long": case["iterations"]}
    calls = {
        f"{method} {name}": partial(_solve, problem, method, its)
        for method in methods
        for name, its in lengths.items()
    }
    # An untimed pass warms everything up, and counts the peers' products.
    counted = {name: call(timed=False) for name, call in calls.items()}
    if clocked:
        calls = {name: partial(call, clocked=True) for name, call in calls.items() if name.endswith("long")}
    gc.freeze()
    timed, results = interleaved(comm, calls, case["repeats"]), {}
    for method in methods:
        short, long = f"{method} short", f"{method} long"
        iterations, products = (counted[long][key] - counted[short][key] for key in ("iterations", "matvecs"))
        # A peer is charged for each two products. Ours are charged for each iteration, refreshes and all.
        units = iterations if method in pbicgsafe.METHODS else products / 2
        if clocked:
            seconds = [comm.allreduce(outcome["iterating"], MPI.MAX) for _, outcome in timed[long]]
        else:
            setup = median(each for each, _ in timed[short])
            seconds = [each - setup for each, _ in timed[long]]
        if units > 0:
            results[method] = {
                "seconds": [each / units for each in seconds],
                "products": products / iterations,
            }
    return results


def _to_solution(comm: Any, problem: problems.Problem, methods: list[str], repeats: int) -> dict[str, Any]:
    calls = {method: partial(_solve, problem, method, TO_THE_END) for method in methods}
    first = interleaved(comm, calls, 1)
    solving = {method: call for method, call in calls.items() if first[method][0][1]["status"] == "converged"}
    later = interleaved(comm, solving, repeats - 1)
    return {
        method: rounds[0][1] | {"seconds": [seconds for seconds, _ in rounds + later.get(method, [])]}
        for method, rounds in first.items()
    }


def load(case: dict[str, Any]) -> problems.Problem:
    """A file, or a stencil. A `varied` one has no two coefficients alike, so that its storage can share nothing."""
    if "grid" not in case:
        A = read_matrix(case["path"])
        return problems.from_rows(case["name"], "collection", A.shape[0], lambda first, last: A[first:last])

    def rows(first: int, last: int) -> Any:
        block = convection_diffusion(case["grid"], case["peclet"], rows=(first, last))
        if case.get("varied"):
            block.data *= 1 + 1e-6 * np.random.default_rng(first).random(block.nnz)
        return block

    return problems.from_rows(f"generated-{case['name']}", "generated", math.prod(case["grid"]), rows)


@numba.njit
def triad(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    for k in range(len(a)):
        a[k] = b[k] + 3.0 * c[k]


def _traffic(comm: Any, problem: problems.Problem, products: float) -> dict[str, float]:
    """Bytes that an iteration of p-BiCGSafe-auto must move, and the bytes per second of a triad.

    On both sides, a vector that is written without being read counts twice: its cache lines are fetched first.
    """
    n, matrix = problem.b.getLocalSize(), stored_bytes(*problem.A.getDiagonalBlock().getValuesCSR())
    # The first product's pass reads r, y, r* and t, and writes s. The next reads 4 vectors and writes one of
    # them, and the last, with its product, 8 and 6.
    words = 6 + 5 + 14
    vectors, seconds = np.ones((3, 2 * n)), []
    for _ in range(9):
        comm.Barrier()
        began = perf_counter()
        triad(*vectors)
        seconds.append(comm.allreduce(perf_counter() - began, MPI.MAX))
    return {
        "bytes": comm.allreduce(products * matrix + 8 * n * words),
        "triad": comm.allreduce(4 * 8 * 2 * n) / median(seconds),
    }


def main(case: dict[str, Any], ranks: int, output: Path) -> None:
    comm, layout = settle(ranks)
    problem = load(case)
    methods = [method for method in case["methods"] if method != SCIPY_PEER or ranks == 1]
    result = {"name": case["name"], "matrix": problem.subject, **layout, "stack": look()}
    result["per_iteration"] = _per_iteration(comm, problem, case, methods)
    if case.get("to_solution"):
        rivals = [method for method in methods if method == OWN or method not in pbicgsafe.METHODS]
        result["to_solution"] = _to_solution(comm, problem, rivals, case["to_solution"])
    if case.get("traffic"):
        result["traffic"] = _traffic(comm, problem, result["per_iteration"][OWN]["products"])
    if comm.rank == 0:
        output.write_text(json.dumps(result))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
