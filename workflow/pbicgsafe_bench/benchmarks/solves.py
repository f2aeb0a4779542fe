"""Whole solves to a true 1e-8 against a peer's, with all set-up counted; and the set-up of an ILU by itself."""

from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse.linalg import bicgstab

import pbicgsafe
from pbicgsafe_bench.benchmarks import rounds, systems
from pbicgsafe_bench.benchmarks.common import Case, as_cell
from pbicgsafe_bench.benchmarks.peers import RTOL, make_ksp
from pbicgsafe_bench.experiments.problem import Problem

MOST_ITERATIONS = {"ilu": 2000, "jacobi": 10_000, "gamg": 200, "none": 5000}


def _solve(problem: Problem, pc: str, way: str) -> tuple[Any, int]:
    """`way` is own for `solve`, ksp for our KSP with PETSc's preconditioner, both for it with ours, or bcgs."""
    if way == "own":
        result = pbicgsafe.solve(problem.A, problem.b, M=pc, rtol=RTOL, maxiter=MOST_ITERATIONS[pc])
        return result.x, result.iterations
    solver = way if way == "bcgs" else pbicgsafe.KSP(pc=pc if way == "both" else None)
    ksp = make_ksp(problem.A, "none" if way == "both" else pc, solver, rtol=RTOL, max_it=MOST_ITERATIONS[pc])
    ksp.solve(problem.b, x := problem.b.duplicate())
    iterations = ksp.getIterationNumber()
    ksp.destroy()
    return x, iterations


def _over_the_peer(comm: Any, calls: dict[str, Any], solved: dict[str, Any], fewest: int) -> dict[str, Any]:
    """The peer is the last. `solved` says of each whether it reached the tolerance, or how it was lost."""
    *ours, peer = calls
    timing = [way for way in ours if solved[way] is True and solved[peer] is True]
    timed = rounds.interleaved(comm, {way: calls[way] for way in (*timing, peer) if timing}, fewest)
    found: dict[str, Any] = {way: rounds.over(timed[way], timed[peer]) for way in timing}
    for way in set(ours) - set(timing):
        lost = [words for words in (solved[way], solved[peer]) if isinstance(words, str)]
        found[way] = "ours only" if solved[way] else f"{peer} only" if solved[peer] else "neither"
        found[way] = lost[0] if lost else found[way]
    return found | {"seconds": timed}


def _over_bcgs(comm: Any, problem: Problem, pc: str, ways: list[str], fewest: int) -> dict[str, Any]:
    """All ways share the peer's rounds. The residuals are checked off the clock, in a solve that warms up."""
    iterations = {}

    def solves(way: str) -> bool:
        try:
            x, iterations[way] = _solve(problem, pc, way)
        except (ValueError, PETSc.Error):  # no such preconditioner for this matrix
            return False
        return bool(problem.true_residual(x) <= RTOL)

    calls = {way: lambda way=way: _solve(problem, pc, way)[0].destroy() for way in (*ways, "bcgs")}
    solved = {way: as_cell(way, solves, way) for way in calls}
    return _over_the_peer(comm, calls, solved, fewest) | {"iterations": iterations}


def preconditioned(comm: Any, case: Case) -> dict[str, Any]:
    """For each of its `kinds`, which are a way and a preconditioner, such as own-ilu."""
    if case.get("complex") and np.dtype(PETSc.ScalarType).kind != "c":
        return {}
    problem, found = systems.with_random_solution(systems.load(case)), dict[str, Any]()
    for pc in dict.fromkeys(kind.split("-")[1] for kind in case["kinds"]):
        ways = [kind.split("-")[0] for kind in case["kinds"] if kind.endswith(pc)]
        cells = as_cell(pc, _over_bcgs, comm, problem, pc, ways, case.get("rounds", rounds.FEWEST))
        cells = dict.fromkeys(ways, cells) if isinstance(cells, str) else cells
        found |= {f"{key}-{pc}": cell for key, cell in cells.items()}
    return found


def over_scipy(comm: Any, A: Any, b: np.ndarray) -> rounds.Cell:
    limits: Any = {"rtol": RTOL, "maxiter": MOST_ITERATIONS["none"]}
    calls = {
        "ours": lambda: pbicgsafe.solve(A, b, threads=1, **limits).x,
        "bicgstab": lambda: bicgstab(A, b, **limits)[0],
    }
    norm = np.linalg.norm
    solved = {name: bool(norm(b - A @ call()) <= RTOL * norm(b)) for name, call in calls.items()}
    return _over_the_peer(comm, calls, solved, 9)["ours"]


def factoring(comm: Any, case: Case) -> dict[str, Any]:
    """What an ILU(0) adds to the making of a Solver, over the set-up of PETSc's."""
    problem = systems.load(case)

    def petscs() -> None:
        pc = PETSc.PC().create(problem.A.getComm())
        pc.setType("ilu")
        pc.setOperators(problem.A)
        pc.setUp()
        pc.destroy()

    def ours(M: str | None) -> None:
        pbicgsafe.Solver(problem.A, M).close()

    def added(with_ilu: rounds.Samples, without: rounds.Samples, theirs: rounds.Samples) -> rounds.Samples:
        return rounds.over(rounds.less(with_ilu, without), theirs)

    ratio = rounds.ratio(comm, [partial(ours, "ilu"), partial(ours, None), petscs], 21, added, warm_up=True)
    return {"ratio": ratio, "row": f"{problem.subject['nnz'] / problem.subject['n']:.0f}"}
