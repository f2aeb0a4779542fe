"""Our methods and the peers on one matrix: the time of an iteration, the time to a solution, and memory traffic."""

from functools import partial
from time import perf_counter
from typing import Any

import numba
import numpy as np
from mpi4py import MPI

import pbicgsafe
from pbicgsafe.instruments import Instruments, stored_bytes
from pbicgsafe_bench.benchmarks import rounds, systems
from pbicgsafe_bench.benchmarks.common import Case, as_cell
from pbicgsafe_bench.experiments import solvers
from pbicgsafe_bench.experiments.problem import Problem
from pbicgsafe_bench.terms.methods import OWN, SCIPY_PEER

TO_THE_END = 10_000
SHORT = 2
"""The iterations that count as part of the set-up. bcgsl takes two at a time."""


def _solve(problem: Problem, method: str, maxiter: int, timed: bool = True, tick: Any = None) -> Any:
    if method not in pbicgsafe.METHODS:
        protocol = solvers.AS_PRINTED | {"maxiter": maxiter}
        return solvers.outcome(solvers.run(problem, method, protocol, timed=timed, observe=tick))
    # A solve to the end has the defaults. In the others, all set-up must come before the iterations.
    settings: Any = {"instruments": Instruments(convert_first=maxiter < TO_THE_END), "maxiter": maxiter}
    with pbicgsafe.Solver(problem.A, method=method, monitor=tick, **settings) as solver:
        return solvers.outcome(solver.solve(problem.b))


def _iterating(comm: Any, problem: Problem, method: str, maxiter: int) -> float:
    """The seconds from iteration `SHORT` to the last."""
    times: dict[int, float] = {}
    _solve(problem, method, maxiter, tick=lambda iteration, *_: times.update({iteration: perf_counter()}))
    return comm.allreduce(times[max(times)] - times[SHORT], MPI.MAX)


def _count(problem: Problem, method: str, long: int) -> list[int]:
    """The iterations and the products beyond a short solve's. This also warms the method up."""
    few, many = (_solve(problem, method, maxiter, timed=False) for maxiter in (SHORT, long))
    return [many[key] - few[key] for key in ("iterations", "matvecs")]


def _per_iteration(comm: Any, problem: Problem, case: Case, counts: dict[str, Any]) -> rounds.Timed:
    """No method pays for its set-up here.

    A large problem's set-up varies too much to be subtracted, so a monitor reads the clock. On a small one
    that monitor would slow a C solver, so a short run is subtracted from a long one.
    """
    long, fewest = case["iterations"], case.get("rounds", rounds.FEWEST)
    if "grid" in case:
        clocked = {method: partial(_iterating, comm, problem, method, long) for method in counts}
        seconds = rounds.interleaved(comm, clocked, fewest, clocked=True)
    else:
        calls = {(each, its): partial(_solve, problem, each, its) for each in counts for its in (SHORT, long)}
        timed = rounds.interleaved(comm, calls, fewest)
        seconds = {m: rounds.less(timed[m, long], rounds.estimate(timed[m, SHORT]).value) for m in counts}
    # A peer is charged for each two products. Ours are charged for each iteration, refreshes and all.
    return {
        method: rounds.over(seconds[method], iterations if method in pbicgsafe.METHODS else products / 2)
        for method, (iterations, products) in counts.items()
    }


def _to_solution(comm: Any, problem: Problem, methods: list[str], fewest: int) -> dict[str, Any]:
    """A method that fails in the first round is not timed again."""
    outcomes: dict[str, Any] = {}

    def solve(method: str) -> None:
        outcomes[method] = _solve(problem, method, TO_THE_END)

    calls = {method: partial(solve, method) for method in methods}
    first = rounds.interleaved(comm, calls, 1, None)
    solving = {method: calls[method] for method in methods if outcomes[method]["status"] == "converged"}
    for method, later in rounds.interleaved(comm, solving, fewest - 1).items():
        first[method] = {key: first[method][key] + later[key] for key in later}
    return {method: outcomes[method] | {"seconds": first[method]} for method in methods}


@numba.njit
def triad(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    for k in range(len(a)):
        a[k] = b[k] + 3.0 * c[k]


def _traffic(comm: Any, problem: Problem, iterations: int, products: int) -> dict[str, float]:
    """Bytes that an iteration of p-BiCGSafe-auto must move, and the bytes per second of a triad.

    On both sides, a vector that is written without being read counts twice: its cache lines are fetched first.
    """
    n, matrix = problem.b.getLocalSize(), stored_bytes(*problem.A.getDiagonalBlock().getValuesCSR())
    # The first product's pass reads r, y, r* and t, and writes s. The next reads 4 vectors and writes one of
    # them, and the last, with its product, 8 and 6.
    words = 6 + 5 + 14
    (call := partial(triad, *np.ones((3, 2 * n))))()
    seconds = rounds.estimate(rounds.interleaved(comm, {"triad": call}, 9)["triad"]).value
    return {
        "bytes": comm.allreduce(products / iterations * matrix + 8 * n * words),
        "triad": comm.allreduce(4 * 8 * 2 * n) / seconds,
    }


def side_by_side(comm: Any, case: Case) -> dict[str, Any]:
    """Under each method's name, the seconds of its iteration. A method that is lost in its first solve drops out."""
    problem = systems.load(case)
    methods = [method for method in case["methods"] if method != SCIPY_PEER or comm.size == 1]
    first = {method: as_cell(method, _count, problem, method, case["iterations"]) for method in methods}
    found: dict[str, Any] = {method: words for method, words in first.items() if isinstance(words, str)}
    methods = [method for method in methods if method not in found]
    counts = {method: first[method] for method in methods if min(first[method]) > 0}
    found |= _per_iteration(comm, problem, case, counts) | {"matrix": problem.subject, "counts": counts}
    if fewest := case.get("to_solution"):
        rivals = [method for method in methods if method == OWN or method not in pbicgsafe.METHODS]
        found["to_solution"] = as_cell("to solution", _to_solution, comm, problem, rivals, fewest)
    if OWN in counts:
        found["nonzero"] = f"{1e9 * rounds.estimate(found[OWN]).value / problem.subject['nnz']:.2f}"
        found |= {"traffic": _traffic(comm, problem, *counts[OWN])} if case.get("traffic") else {}
    return found
