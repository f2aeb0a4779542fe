"""M="auto" on large systems and on many right-hand sides, over the fastest peer. All set-up is counted.

Only on ranks are disturbed rounds left out: our LU waits for a thread, which cannot be told from other load.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import pbicgsafe
from pbicgsafe_bench.benchmarks import large_systems, peers, rounds, screening, systems
from pbicgsafe_bench.benchmarks.common import Case, as_cell
from pbicgsafe_bench.benchmarks.peers import LENIENT_RTOL, RTOL, true_residual
from pbicgsafe_bench.benchmarks.rounds import Cell

GAMG, NOT_SOLVED = "bcgs, GAMG", "not solved"


class Entrant(NamedTuple):
    solve: Callable[[], Any]
    residual: Callable[[Any], float]
    """The true one, of what `solve` returned."""
    tolerance: float = RTOL

    def accepts(self, returned: Any) -> bool:
        return bool(self.residual(returned) <= self.tolerance)

    def untimed(self) -> bool:
        return self.accepts(self.solve())


def _race(comm: Any, entrants: dict[str, Entrant], passed: dict[str, Any], fewest: int) -> dict[str, Cell]:
    """Each one's seconds, or why it has none. `passed` says who solved in an untimed try, or how that was lost.

    The solutions are checked off the clock, and one that misses its tolerance costs the entrant its figure.
    """
    found: dict[str, Cell] = {name: each or NOT_SOLVED for name, each in passed.items() if each is not True}

    def check(name: str, returned: Any) -> None:
        if not entrants[name].accepts(returned):
            found[name] = NOT_SOLVED

    calls = {name: each.solve for name, each in entrants.items() if name not in found}
    return {**rounds.interleaved(comm, calls, fewest, check=check), **found}


def _warmed_up(entrants: dict[str, Entrant]) -> dict[str, Any]:
    return {name: as_cell(name, each.untimed) for name, each in entrants.items()}


def _over(ours: Cell, theirs: Cell) -> Cell:
    if isinstance(ours, str):
        return ours
    if isinstance(theirs, str):
        return "ours only" if theirs == NOT_SOLVED else theirs
    return rounds.over(ours, theirs)


def _over_the_fastest(ours: Cell, seconds: dict[str, Cell], among: Iterable[str]) -> dict[str, Cell]:
    timed = {name: rounds.estimate(cell).value for name in among if isinstance(cell := seconds[name], dict)}
    fastest = min(timed, key=timed.__getitem__, default="none")
    return {"ours": ours, "peer": fastest, "ratio": _over(ours, seconds.get(fastest, NOT_SOLVED))}


def _auto(A: Any, b: np.ndarray, ends: dict[str, str]) -> Entrant:
    """It notes in `ends` how its solve ended."""

    def residual(result: pbicgsafe.Result) -> float:
        ends.update(ended=result.preconditioner, iterations=f"{result.iterations:,}")
        return true_residual(A, b, result.x)

    return Entrant(partial(pbicgsafe.solve, A, b, M="auto", rtol=RTOL, threads=1), residual)


def on_one_core(comm: None, case: Case) -> dict[str, Any]:
    """A case with a `smaller` system is also timed over our own solve of that, and over GAMG, fastest or not."""
    (A, b), ends = large_systems.system(*case["system"]), dict.fromkeys(("ended", "iterations"), "unknown")
    screened = screening.screen(A, b, case["first"])
    rivals, entrants = screening.contenders(screened), {"ours": _auto(A, b, ends)}
    if smaller := case.get("smaller"):
        entrants["smaller"] = _auto(*large_systems.system(*smaller), {})
        rivals += [GAMG] if GAMG not in rivals else []
    passed = _warmed_up(entrants)
    for peer in rivals:
        entrants[peer] = Entrant(
            partial(peers.SOLVERS[peer], A, b), partial(true_residual, A, b), LENIENT_RTOL
        )
    seconds = _race(comm, entrants, passed, rounds.FEWEST)
    found = _over_the_fastest(seconds["ours"], seconds, rivals) | ends | {"rows": f"{len(b):,}"}
    if smaller:
        found |= {key: _over(seconds["ours"], seconds[key]) for key in (GAMG, "smaller")}
    return found | {"seconds": seconds, "screening": screened}


def on_ranks(comm: Any, case: Case) -> dict[str, Any]:
    """M="auto" and M="amg" on a PETSc matrix, over bcgs with GAMG."""
    A, b = large_systems.system(*case["system"])
    problem, ends = systems.on_petsc(A), {}
    problem = problem.posed(b[slice(*problem.b.getOwnershipRange())])

    def ours(M: str) -> Any:
        result = pbicgsafe.solve(problem.A, problem.b, M=M, rtol=RTOL)
        ends[M] = result.preconditioner, result.iterations
        return result.x

    entrants = {M: Entrant(partial(ours, M), problem.true_residual) for M in ("auto", "amg")}
    entrants[GAMG] = Entrant(
        partial(peers.bcgs, "gamg", problem.A, problem.b), problem.true_residual, LENIENT_RTOL
    )
    seconds = _race(comm, entrants, _warmed_up(entrants), rounds.FEWEST)
    return {M: _over(seconds[M], seconds[GAMG]) for M in ("auto", "amg")} | {"seconds": seconds, "ends": ends}


def sources_and_adjoints(comm: None, case: Case) -> dict[str, Any]:
    """Point sources with A, and then as many receivers with its transpose. splu has one thread, however many we do."""
    (A, _), count, ends = large_systems.system(*case["system"]), case["sources"], {"ended": "unknown"}
    loads = np.zeros((A.shape[0], 2 * count), order="F")
    loads[np.random.default_rng(0).choice(len(loads), 2 * count, replace=False), range(2 * count)] = 1
    B, C = np.hsplit(loads, 2)

    def ours() -> tuple[np.ndarray, np.ndarray]:
        with pbicgsafe.Solver(A, "auto", rtol=RTOL, threads=case["threads"]) as solver:
            forward, adjoint = solver.solve(B), solver.solve(C, trans="T")
        ends["ended"] = adjoint.preconditioner
        return forward.x, adjoint.x

    def direct(ordering: str) -> tuple[np.ndarray, np.ndarray]:
        factors = peers.factors(ordering, A)
        return factors.solve(B), factors.solve(C, trans="T")

    def residual(both: tuple[np.ndarray, np.ndarray]) -> float:
        return float(np.maximum(true_residual(A, B, both[0]), true_residual(A.T, C, both[1])))

    entrants = {"ours": Entrant(ours, residual)}
    entrants |= {each: Entrant(partial(direct, each), residual, LENIENT_RTOL) for each in peers.ORDERINGS}
    seconds = _race(comm, entrants, _warmed_up(entrants), rounds.TO_BELIEVE)
    return _over_the_fastest(seconds["ours"], seconds, peers.ORDERINGS) | ends | {"seconds": seconds}
